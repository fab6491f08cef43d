"""Write what a release saves, and its public names, for later releases to be tested against.

    python tests/released/record.py tests/released/VERSION

Run it with that release installed. Its output is never edited afterwards.
"""

import inspect
import json
import os
import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import eels_inpaint as ei
from eels_inpaint._apps.cli import main

MODULES = ("", "data", "metrics", "microscope", "plotting", "results", "scans", "signals", "unmixing")
# Only our calls make these, so how they are made is not public.
RETURNED = ("Composition", "Damage", "Edges", "ReferenceMaps", "Region", "Shares")
BATCHES = (
    "reconstruct partial.hspy -o batch --std",
    "unmix partial.hspy -n 3 -m 3S -o batch",
)


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """What a class of ours defines, or takes from another of ours."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("eels_inpaint")]
    names = {name for base in ours for name in (*vars(base), *getattr(base, "__dataclass_fields__", ()))}
    special = () if kind.__name__ in RETURNED else ("__init__",)
    return sorted(name for name in names if not name.startswith("_") or name in special)


def public_names():
    """Each public name, with its parameters if it is a function."""
    names = {}
    for module in MODULES:
        owner = getattr(ei, module) if module else ei
        for name in owner.__all__:
            value, path = getattr(owner, name), f"{module}.{name}".lstrip(".")
            names[path] = parameters(value) if inspect.isfunction(value) else None
            for member in members(value) if inspect.isclass(value) else ():
                attribute = getattr(value, member, None)
                is_method = inspect.isroutine(attribute) and callable(attribute)
                # The parameters of a method that we only wrap are HyperSpy's to change.
                is_method = is_method and str(getattr(attribute, "__module__", "")).startswith("eels_inpaint")
                names[f"{path}.{member}"] = parameters(attribute) if is_method else None
    return names


def flags():
    """For each command, every spelling of a flag with the words that it takes."""
    return {
        name: {
            spelling: sorted(getattr(option.type, "choices", ()))
            for option in command.params
            for spelling in (*option.opts, *option.secondary_opts)
        }
        for name, command in main.commands.items()
    }


def write_files():
    scan = ei.scans.uniform((14, 18), 0.5)
    for suffix in ("csv", "npz", "npy", "png", "tif"):
        scan.save(f"scan.{suffix}")
    partial = ei.data.sample((14, 18), 40, snr=35).measure(scan=scan)
    result, std = partial.reconstruct(return_std=True, show_progressbar=False)
    unmixing = ei.unmix(result, 3)
    for name, signal in (("partial", partial), ("result", result), ("std", std)):
        ei.save(signal, f"{name}.hspy")
    unmixing.save("materials")
    fit = ei.data.sample((24, 26), 40, snr=35).measure(0.5, flaws=ei.data.Flaws(current=0.2)).fit()
    fit.save("fit.hspy")
    damaged = ei.data.sample((40, 40), 120, snr=35).measure(0.4, flaws=ei.data.Flaws(damage=1.5)).fit()
    damaged.save("damaged.hspy")
    spectrum = ei.fit(ei.data.sample((14, 18), 200, snr=35).noisy.inav[7, 7])
    spectrum.save("spectrum.hspy")
    value, error = fit.map((400, 440), background=(330, 390))
    np.savez_compressed(
        "values.npz",
        path=scan.path,
        partial=partial.data,
        result=result.data,
        std=std.data,
        fit_map=value.data,
        critical_dose=tuple(damaged.damage.critical_dose),
        damaged_map=damaged.damage.at(damaged.damage.total_dose / 2).map((400, 440)).value.data,
        spectrum_intensity=tuple(spectrum.region().intensity((284, 320), background=(230, 275))),
        fit_error=error.data,
        fit_current=fit.instrument.current.data,
        **{
            f"materials_{part}": getattr(unmixing, part).data
            for part in ("endmembers", "abundances", "residual")
        },
    )
    # A checkout does not keep dates, so the tests restore this one.
    os.utime("partial.hspy", ns=(0, 10**18))
    for line in BATCHES:
        assert CliRunner().invoke(main, line.split()).exit_code == 0


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    os.chdir(sys.argv[1])
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_names().items()]
    Path("names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    Path("flags.json").write_text(json.dumps(flags()) + "\n")
    write_files()
