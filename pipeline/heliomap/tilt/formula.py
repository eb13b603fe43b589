"""The network of Kazemzadehmarand (2023): 6 tanh, 7 logistic and 1 tanh neuron.

It is trained by Levenberg-Marquardt on 70 % of the rows. Another 15 % choose among starts and
stopping points, and the last 15 % give the error that is reported.

The network fitted to the optimum-tilt map, written so that it works without heliomap.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from pprint import pformat

import numpy as np
from scipy.optimize import leastsq

from heliomap.arrays import Array, Floats
from heliomap.files import write_text
from heliomap.version import OUTPUT_FORMAT, VERSION

LAYERS = ((6, "tanh"), (7, "logistic"), (1, "tanh"))

# Keeps weights that the data leave free from growing, so the surface is calm between rows.
_DECAY = 1e-3
# The output neuron reaches ±1 only with infinite weights.
_TARGET_RANGE = 0.8
_STEPS_BETWEEN_CHECKS = 25


@dataclass(frozen=True)
class NeuralNetwork:
    """Inputs are scaled from `low`..`high` to 0..1; the result is `offset + scale * output`."""

    low: Floats
    high: Floats
    layers: tuple[Floats, ...]
    """A row for each neuron: its weights, then its bias."""
    offset: float
    scale: float

    def predict(self, inputs: Floats) -> Floats:
        """The estimate for each row of inputs."""
        output = _forward(self.layers, _scaled(inputs, self.low, self.high))[-1]
        return np.asarray(self.offset + self.scale * output[:, 0])


@dataclass(frozen=True)
class FormulaScores:
    """How a formula does on the rows that played no part in making it."""

    n: int
    rmse: float
    largest: float
    r2: float | None
    """None where those rows do not vary."""


@dataclass(frozen=True)
class TiltFormulas:
    """The network, and a plain linear formula fitted and scored on the same rows."""

    network: NeuralNetwork
    network_error: FormulaScores
    linear: Floats
    """A coefficient for each input, then the constant."""
    linear_error: FormulaScores


def fit_formulas(
    inputs: Floats, target: Floats, groups: Array, *, starts: int = 2, steps: int = 50
) -> TiltFormulas:
    """Fit both formulas. Rows of one group, such as neighbouring cells, are never split up."""
    random = np.random.default_rng(0)
    names, group = np.unique(groups, return_inverse=True)
    lot = (random.permutation(len(names))[group] + 0.5) / len(names)
    train, choose, test = lot < 0.7, (lot >= 0.7) & (lot < 0.85), lot >= 0.85

    low, high = inputs.min(axis=0), inputs.max(axis=0)
    offset = float(target[train].max() + target[train].min()) / 2
    scale = float(np.ptp(target[train])) / 2 / _TARGET_RANGE or 1.0
    x, y = _scaled(inputs[train], low, high), (target[train] - offset) / scale
    candidates = []
    for _ in range(starts):
        weights: Floats = random.normal(0, 0.5, sum(map(math.prod, _shapes(inputs.shape[1]))))
        for _ in range(math.ceil(steps / _STEPS_BETWEEN_CHECKS)):
            weights = _improved(weights, x, y)
            candidates.append(NeuralNetwork(low, high, _layers(weights, x.shape[1]), offset, scale))
    best = min(candidates, key=lambda one: _error(one.predict(inputs[choose]), target[choose]).rmse)
    linear = np.linalg.lstsq(_with_ones(inputs[~test]), target[~test])[0]
    return TiltFormulas(
        best,
        _error(best.predict(inputs[test]), target[test]),
        linear,
        _error(_with_ones(inputs[test]) @ linear, target[test]),
    )


def _improved(weights: Floats, x: Floats, y: Floats) -> Floats:
    # Of SciPy's two doors to MINPACK only this one bounds the first step. A long one saturates
    # the neurons for good.
    result = leastsq(
        _residuals, weights, (x, y), _jacobian, full_output=True, maxfev=_STEPS_BETWEEN_CHECKS,
        factor=0.1, diag=np.ones(len(weights)),
    )  # fmt: skip
    return np.asarray(result[0])


def _error(estimated: Floats, target: Floats) -> FormulaScores:
    squared = float(np.mean((estimated - target) ** 2))
    r2 = 1 - squared / float(target.var()) if np.ptp(target) else None
    return FormulaScores(len(target), squared**0.5, float(np.abs(estimated - target).max()), r2)


def _scaled(inputs: Floats, low: Floats, high: Floats) -> Floats:
    return np.asarray((inputs - low) / np.where(high > low, high - low, 1))


def _with_ones(values: Floats) -> Floats:
    return np.column_stack([values, np.ones(len(values))])


def _shapes(input_count: int) -> list[tuple[int, int]]:
    sizes = [size for size, _ in LAYERS]
    return [(size, fed + 1) for size, fed in zip(sizes, [input_count, *sizes], strict=False)]


def _layers(weights: Floats, input_count: int) -> tuple[Floats, ...]:
    shapes = _shapes(input_count)
    pieces = np.split(weights, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
    return tuple(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))


def _forward(layers: tuple[Floats, ...], x: Floats) -> list[Floats]:
    """The inputs, then each layer's outputs."""
    values = [x]
    for layer, (_, activation) in zip(layers, LAYERS, strict=True):
        total = _with_ones(values[-1]) @ layer.T
        values.append(np.tanh(total) if activation == "tanh" else (1 + np.tanh(total / 2)) / 2)
    return values


def _residuals(weights: Floats, x: Floats, y: Floats) -> Floats:
    output = _forward(_layers(weights, x.shape[1]), x)[-1][:, 0]
    return np.concatenate([output - y, _DECAY * weights])


def _jacobian(weights: Floats, x: Floats, y: Floats) -> Floats:
    layers = _layers(weights, x.shape[1])
    values = _forward(layers, x)
    blocks: list[Floats] = []
    gradient = np.ones((len(x), 1))
    for at in reversed(range(len(layers))):
        out = values[at + 1]
        gradient = gradient * (1 - out**2 if LAYERS[at][1] == "tanh" else out * (1 - out))
        by_weight = gradient[:, :, None] * _with_ones(values[at])[:, None, :]
        blocks.insert(0, by_weight.reshape(len(x), -1))
        gradient = gradient @ layers[at][:, :-1]
    return np.vstack([np.hstack(blocks), _DECAY * np.eye(len(weights))])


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
