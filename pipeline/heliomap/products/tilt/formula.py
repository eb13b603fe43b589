"""The network fitted to the optimum-tilt map, written so that it works without heliomap."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from pprint import pformat

from heliomap.files import write_text
from heliomap.models.neural_network import LAYERS, TiltFormulas
from heliomap.version import OUTPUT_FORMAT, VERSION

FILES = ("formula.json", "formula.py")
INPUTS = ("lat", "lon", "altitude_m")

_RECIPE = (
    "Scale each input to (value - low) / (high - low) by its domain, or to 0 where high = low. "
    "Each neuron of each layer gives activation(weights . values + bias). "
    "Tilt in degrees = offset + scale * the last neuron. "
    "A negative tilt faces the opposite of the azimuth. Do not use it outside the domain."
)

_SCRIPT = '''"""The optimum fixed tilt of a solar panel from latitude, longitude and altitude.

Run: python formula.py LAT LON ALTITUDE_M

FORMULA states the domain, the period and the error on held-out parts of the map that it was
fitted to. That error is the misfit to the map; the map's own error comes on top.
"""

import math
import sys

FORMULA = {formula}


def optimum_tilt(lat, lon, altitude_m):
    """Degrees from the horizontal, facing FORMULA["azimuth"]; if negative, the opposite way."""
    values = []
    for value, (name, (low, high)) in zip((lat, lon, altitude_m), FORMULA["domain"].items()):
        if not low <= value <= high:
            raise ValueError(f"{{name}} {{value}} is outside the domain, {{low}} to {{high}}")
        values.append((value - low) / (high - low or 1))
    network = FORMULA["network"]
    for layer in network["layers"]:
        sums = [
            bias + sum(weight * value for weight, value in zip(weights, values))
            for weights, bias in zip(layer["weights"], layer["biases"])
        ]
        if layer["activation"] == "tanh":
            values = [math.tanh(total) for total in sums]
        else:
            values = [(1 + math.tanh(total / 2)) / 2 for total in sums]
    return network["offset"] + network["scale"] * values[0]


if __name__ == "__main__":
    try:
        print(round(optimum_tilt(*map(float, sys.argv[1:])), 1))
    except (TypeError, ValueError) as error:
        sys.exit(f"{{error}}. Run: python formula.py LAT LON ALTITUDE_M")
    if FORMULA["whole_year"] != "true":
        print(FORMULA["first_date"], "to", FORMULA["last_date"], file=sys.stderr)
        print(FORMULA["comment"], file=sys.stderr)
    if FORMULA["simulated"] == "true":
        print("Fitted to SIMULATED data", file=sys.stderr)
'''


def write_formula(folder: Path, formulas: TiltFormulas, about: Mapping[str, str | float]) -> None:
    """Write `FILES`: the numbers for any language, and a script that needs only Python."""
    network = formulas.network
    ends = zip(INPUTS, network.low.tolist(), network.high.tolist(), strict=True)
    layers = [
        {"activation": name, "weights": layer[:, :-1].tolist(), "biases": layer[:, -1].tolist()}
        for layer, (_, name) in zip(network.layers, LAYERS, strict=True)
    ]
    content = {
        "format_version": OUTPUT_FORMAT,
        "version": VERSION,
        **about,
        "domain": {name: [low, high] for name, low, high in ends},
        "held_out_error_deg": {
            "network": asdict(formulas.network_error),
            "linear": asdict(formulas.linear_error),
        },
        "linear": dict(zip((*INPUTS, "constant"), formulas.linear.tolist(), strict=True)),
        "network": {
            "recipe": _RECIPE,
            "offset": network.offset,
            "scale": network.scale,
            "layers": layers,
        },
    }
    write_text(folder / FILES[0], json.dumps(content, indent=1) + "\n")
    literal = pformat(content, width=100, compact=True, sort_dicts=False)
    write_text(folder / FILES[1], _SCRIPT.format(formula=literal))
