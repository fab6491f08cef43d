"""The panel's state and actions."""

import keyword
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import traits.api as t
from hyperspy.ui_registry import add_gui_method

from .._analysis.cross_validation import cross_validate
from .._analysis.export import named_paths, save_together
from .._analysis.fit import Fit
from .._analysis.fitting import run
from .._analysis.job import Job
from .._analysis.materials import PARTS, unmix
from .._io.files import source_file
from .._solvers.table import DEFAULT_METHOD, METHODS, options_of
from .._support.types import Array
from .._support.warnings import collecting
from ..plotting import _draw


class _Cancelled(Exception):
    pass


@add_gui_method(toolkey="eels_inpaint.Panel")
class Panel(t.HasTraits):
    """What the panel shows and does. `fit`, `result`, `std`, `unmixing` and `comparison` hold the outcome."""

    method = t.Enum(DEFAULT_METHOD, tuple(METHODS))
    options: Any = t.Dict()  # by method, the options that differ from their defaults
    guide_path = t.Str()
    correct = t.Bool(True)  # it goes back to the default of each method that is chosen
    window = t.Tuple(t.CFloat, t.CFloat)
    x = t.CInt()
    y = t.CInt()
    n_materials = t.CInt()  # 0 lets the data suggest it
    normalize = t.Bool()
    save_path = t.Str()
    variable = t.Str("result")

    busy = t.Bool()
    progress = t.CFloat()
    status = t.Str("Press Reconstruct. Every setting is automatic.")
    notes = t.List(t.Str)
    error = t.Str()
    question = t.Str()  # set while a save waits for leave to overwrite
    code = t.Str()
    #: Fired with "result", "unmixing" or "comparison". Signals cannot be traits: `==` on them is no test.
    changed = t.Event()

    def __init__(self, signal: Any, guide: Any = None) -> None:
        super().__init__()
        self.signal, self.guide, self.acquisition = signal, guide, signal._verified()
        self.fit: Fit | None = None
        self._cubes: dict[str, Any] = {}
        self.unmixing: Any = None
        self.comparison: Any = None
        self._calls: dict[str, str] = {}
        self._handed: list[Any] = []
        self._stop = threading.Event()
        self.energies = np.sort(signal.axes_manager.signal_axes[0].axis)
        self.window = tuple(self.energies[[len(self.energies) // 4, len(self.energies) // 2]])
        pixels = np.argwhere(self.acquisition.grid_mask)
        if len(pixels):
            self.y, self.x = pixels[np.argmin(np.linalg.norm(pixels - pixels.mean(axis=0), axis=1))]
        self.save_path = f"{signal.tmp_parameters.get_item('original_filename', 'map')}_reconstructed.hspy"

    def __repr__(self) -> str:
        return "<Panel: its .fit, .result, .std and .unmixing hold what it makes>"

    @property
    def result(self) -> Any:
        """The cube, which is made when it is first asked for."""
        return self._cube("signal")

    @property
    def std(self) -> Any:
        return self._cube("std") if self.fit is not None and self.fit.has_errors else None

    def _cube(self, view: str) -> Any:
        if self.fit is not None and view not in self._cubes:
            self._cubes[view] = getattr(self.fit, view)()
        return self._cubes.get(view)

    @property
    def pixel(self) -> tuple[int, ...]:
        return (self.y, self.x)[-self.acquisition.mask.ndim :]

    def _method_changed(self) -> None:
        self.correct = METHODS[self.method].takes_offsets

    def set_option(self, name: str, text: Any) -> None:
        """Set an option of the present method from a field. Empty means automatic."""
        option = next(option for option in options_of(METHODS[self.method]) if option.name == name)
        value = text
        if isinstance(text, str):
            value = None if text.strip().lower() in ("", "automatic") else text.strip()
            # What does not parse is kept as typed, for the error that Reconstruct then gives.
            with suppress(TypeError, ValueError):
                value = value and option.kind(value)
        chosen = {**self.options.get(self.method, {}), name: value}
        self.options[self.method] = {
            key: value for key, value in chosen.items() if key != name or value not in (None, option.default)
        }

    def start(self, action: Callable[[], None]) -> threading.Thread | None:
        """Run an action in the background, so that the kernel can hear Cancel."""
        if self.busy:
            return None
        self._stop.clear()
        self.busy = True
        thread = threading.Thread(target=self.attempt, args=(action,), daemon=True)
        thread.start()
        return thread

    def attempt(self, action: Callable[[], None]) -> None:
        """Run an action, and put its warnings and errors in the panel."""
        self.trait_set(busy=True, progress=0.0, error="", question="")
        try:
            with collecting() as notes:
                action()
            self.notes = notes if action == self.reconstruct else list(dict.fromkeys(self.notes + notes))
        except _Cancelled:
            self.status = "Cancelled."
        except Exception as error:
            self.trait_set(status="", error=str(error) or type(error).__name__)
        finally:
            self._stop.clear()
            self.trait_set(progress=0.0, busy=False)

    def cancel(self) -> None:
        if self.busy:
            self._stop.set()

    def _advance(self, done: float) -> None:
        if self._stop.is_set():
            raise _Cancelled
        if done >= self.progress + 0.01:
            self.progress = min(done, 1.0)

    def _guide(self) -> tuple[Any, list[str]]:
        """The guide, and how a call spells it."""
        if path := self.guide_path.strip().strip('"'):
            return path, [f"guide={path!r}"]
        return self.guide, ["guide=guide"] * (self.guide is not None)

    def reconstruct(self) -> None:
        method, options = METHODS[self.method], self.options.get(self.method, {})
        guide, spelled = self._guide() if method.takes_guide else (None, [])
        spelled += [f"correct={self.correct}"] * (self.correct != method.takes_offsets)
        self.status = f"Reconstructing by {method.name}…"
        fit = run(
            Job.checked(
                self.acquisition, method.name, options, guide=guide, errors=None, correct=self.correct
            ),
            self._advance,
        )
        self._advance(1.0)
        self.fit, self._cubes, self.unmixing = fit, {}, None
        arguments = [
            f"method={method.name!r}",
            *(f"{name}={value!r}" for name, value in options.items()),
            *spelled,
        ]
        views = "result, std = fit.signal(), fit.std()" if fit.has_errors else "result = fit.signal()"
        self._calls = {}
        self._record("result", f"fit = s.fit({', '.join(arguments)})\n{views}")
        spikes = fit.metadata.Reconstruction.get_item("n_spikes")
        detail = "" if spikes is None else f": {fit.n_components} components, {spikes} X-ray spikes left out"
        used = (
            ""
            if guide is None
            else f" The guide was {'used' if fit.metadata.Reconstruction.guided else 'not used'}."
        )
        corrected = ", ".join(fit.instrument.corrected).replace("_", " ")
        self.status = f"Reconstructed by {method.name}{detail}.{used}" + f" Corrected: {corrected}." * bool(
            corrected
        )

    def compare(self) -> None:
        self.status = "Comparing the methods on held-out pixels…"
        guide, spelled = self._guide()
        self.comparison = cross_validate(self.acquisition, tuple(METHODS), {}, guide, 5, 0, self._advance)
        self._record("comparison", f"comparison = s.cross_validate({''.join(spelled)})")
        self.status = f"{self.comparison.best} predicts the held-out pixels best."

    def unmix(self) -> None:
        self._require_result()
        self.status = "Unmixing…"
        self.unmixing = unmix(self.fit, self.n_materials or None, normalize=self.normalize)
        count = len(self.unmixing.endmembers.data)
        self._record("unmixing", f"unmixing = ei.unmix(fit, {count}{', normalize=True' * self.normalize})")
        self.status = f"Unmixed into {count} materials."

    def save(self, overwrite: bool = False) -> None:
        """Save the result, with its deviation and materials if there are any."""
        self._require_result()
        path = Path(self.save_path.strip().strip('"')).expanduser()
        if not path.name:
            raise ValueError("Give a file name to save to.")
        path = path if path.suffix else path.with_suffix(".hspy")
        signals = {path: self.result}
        if self.std is not None:
            signals[path.with_stem(f"{path.stem}_std")] = self.std
        if self.unmixing is not None:
            signals |= zip(
                named_paths(path, PARTS),
                (self.unmixing.endmembers, self.unmixing.abundances, self.unmixing.residual),
                strict=True,
            )
        taken = [target for target in signals if target.exists()]
        inputs = [
            Path(name)
            for name in (source_file(self.signal), self.guide_path.strip().strip('"'))
            if name and Path(name).exists()
        ]
        if any(target.samefile(source) for target in taken for source in inputs):
            raise ValueError(
                "That file holds the measured data, and is never overwritten. Choose another name."
            )
        if taken and not overwrite:
            self.question = f"{taken[0].name} exists. Overwrite it?"
            return
        save_together(signals, overwrite=overwrite)
        self.status = f"Saved {', '.join(target.name for target in signals)}."

    def hand_over(self, namespace: dict[str, Any]) -> None:
        """Put the result, and what goes with it, among the notebook's variables."""
        self._require_result()
        name = self.variable.strip()
        if not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(f"{name!r} is not a valid Python name.")
        made = {
            name: self.result,
            f"{name}_fit": self.fit,
            f"{name}_std": self.std,
            f"{name}_unmixing": self.unmixing,
        }
        made = {key: value for key, value in made.items() if value is not None}
        for key in made:
            if key in namespace and not any(id(namespace[key]) == handed for handed in self._handed):
                raise ValueError(f"The notebook already has a variable {key!r}. Choose another name.")
        namespace.update(made)
        self._handed += map(id, made.values())
        self.status = f"The notebook now has {', '.join(made)}."

    def maps(self) -> tuple[Array, Array | None, Array | None]:
        """The window's measured map, reconstruction and deviation. Nothing is solved again."""
        measured = _draw.window_sum(self.acquisition, self.window)
        if self.fit is None:
            return measured, None, None
        value, std = self.fit.map(self.window)
        return measured, value.data, None if std is None else std.data

    def _require_result(self) -> None:
        if self.fit is None:
            raise ValueError("There is no result yet. Press Reconstruct first.")

    def _record(self, made: str, call: str) -> None:
        self._calls[made] = call
        self.code = "\n".join(self._calls.values())
        self.changed = made
