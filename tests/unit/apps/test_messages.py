"""Each front end words the package's messages in its own terms."""

from eels_inpaint._apps.messages import Wording
from eels_inpaint._utils.warnings import Caution

FIELDS = {"mask": "the field Mask", "ratio": "the field Share"}
WORDING = Wording(
    lambda keyword, value: f"{FIELDS[keyword]} {value}".strip() if keyword in FIELDS else None,
    {"damage": "Look under Instrument."},
)


def test_quoted_keywords_get_the_names_of_the_front_end():
    assert WORDING(ValueError("Give `mask`, or `ratio=1`.")) == "Give the field Mask, or the field Share 1."
    assert WORDING("It needs `isig`.") == "It needs isig."


def test_a_remedy_is_replaced_kept_or_left_out():
    assert WORDING(Caution("It burnt.", "See `fit.damage`.", "damage")) == "It burnt. Look under Instrument."
    assert WORDING(Caution("It has gaps.", "Give `mask`.", "mask")) == "It has gaps. Give the field Mask."
    assert WORDING(ValueError(Caution("It is wide.", "Crop it with `inav`.", "inav"))) == "It is wide."


def test_a_note_loses_only_the_advice_that_cannot_be_followed():
    assert WORDING.brief("not measured; see `cross_validate`") == "not measured"
    note = "It is flat. `region` tells more. It is 2.5 eV wide; give `mask`."
    assert WORDING.brief(note) == "It is flat. It is 2.5 eV wide; give the field Mask."


def test_an_unforeseen_exception_is_called_a_fault():
    assert WORDING(KeyError("L3")) == "It failed with KeyError: 'L3'. That is a fault of eels_inpaint."
