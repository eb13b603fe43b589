"""Formulas that give the optimum tilt from latitude, longitude and altitude.

`fit_formulas` fits a small neural network and a linear formula to the map of optimum tilt.
`write_formula` publishes both in a form that works without heliomap. See "A portable formula" in
docs/tilt.md.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from pprint import pformat

import numpy as np
from scipy.optimize import leastsq

from heliomap.arrays import Array, Floats
from heliomap.files import write_text
from heliomap.version import OUTPUT_FORMAT, VERSION

FORMULA_FILES = ("formula.json", "formula.py")
"""The names of the published files."""

_INPUT_NAMES = ("lat", "lon", "altitude_m")
_LAYERS = ((6, "tanh"), (7, "logistic"), (1, "tanh"))
"""Each layer's number of neurons and its activation, as in Kazemzadehmarand (2023)."""
_WEIGHT_DECAY = 1e-3
"""Keeps small the weights that the data leave free, so that the fit is smooth between the rows."""
_TARGET_RANGE = 0.8
"""The target is scaled to ± this, since the output neuron reaches ±1 only with infinite weights."""
_STEPS_PER_ROUND = 25
"""After so many training steps, the network becomes a candidate for the final choice."""


@dataclass(frozen=True)
class NeuralNetwork:
    """A fitted network, with the scaling of its inputs and its output."""

    low: Floats
    high: Floats
    """Both (input,): the range of each input. The network sees that range as 0 to 1."""
    layers: tuple[Floats, ...]
    """A matrix for each layer, with a row for each neuron: its weights, then its bias."""
    offset: float
    scale: float
    """The estimate is `offset + scale * output`, where `output` is that of the last neuron."""

    def predict(self, inputs: Floats) -> Floats:
        """Return the estimate for each row of (row, input) values."""
        output = _forward_pass(self.layers, _normalise(inputs, self.low, self.high))[-1]
        return np.asarray(self.offset + self.scale * output[:, 0])


@dataclass(frozen=True)
class FormulaScores:
    """A formula's error on rows that played no part in fitting it, in the unit of the target.

    The field names are part of the format of formula.json.
    """

    n: int
    """The number of rows."""
    rmse: float
    largest: float
    """The largest absolute error."""
    r2: float | None
    """The coefficient of determination, or None if the target is the same in all these rows."""


@dataclass(frozen=True)
class TiltFormulas:
    """The network and a plain linear formula, each with its error on the same test rows."""

    network: NeuralNetwork
    network_error: FormulaScores
    linear: Floats
    """A coefficient for each input, then the constant."""
    linear_error: FormulaScores


def fit_formulas(
    inputs: Floats, target: Floats, groups: Array, *, starts: int = 2, steps: int = 50
) -> TiltFormulas:
    """Fit the neural network and the linear formula, and score both on held-out rows.

    The network is trained by Levenberg-Marquardt on 70 % of the groups. Another 15 % choose the
    best of its starts and stopping points, and the last 15 % give the reported error. The linear
    formula has no such choice to make, so it is fitted on the first 85 %. The random seed is fixed.

    Parameters
    ----------
    inputs : ndarray, shape (row, input)
        The predictors. For the tilt they are latitude [degrees], longitude [degrees] and
        altitude [m].
    target : ndarray, shape (row,)
        The values to fit, such as the optimum tilt [degrees].
    groups : ndarray, shape (row,)
        A label for each row. Rows with the same label, such as neighbouring cells, always go
        into the same one of the three sets.
    starts : int
        How many times the training starts from random weights.
    steps : int
        The training steps from each start. They are rounded up to a multiple of 25.

    Returns
    -------
    TiltFormulas
        Both formulas and their errors.

    References
    ----------
    Kazemzadehmarand (2023), thesis on the optimum tilt in Türkiye; see docs/tilt.md.
    """
    random = np.random.default_rng(0)
    labels, group_index = np.unique(groups, return_inverse=True)
    rank = (random.permutation(len(labels))[group_index] + 0.5) / len(labels)
    train, test = rank < 0.7, rank >= 0.85
    validation = ~train & ~test

    low, high = inputs.min(axis=0), inputs.max(axis=0)
    offset = float(target[train].max() + target[train].min()) / 2
    scale = float(np.ptp(target[train])) / 2 / _TARGET_RANGE or 1.0
    x, y = _normalise(inputs[train], low, high), (target[train] - offset) / scale
    networks = []
    for _ in range(starts):
        weights: Floats = random.normal(0, 0.5, sum(map(math.prod, _layer_shapes(x.shape[1]))))
        for _ in range(math.ceil(steps / _STEPS_PER_ROUND)):
            weights = _train_round(weights, x, y)
            networks.append(NeuralNetwork(low, high, _unpack(weights, x.shape[1]), offset, scale))
    scores = [_score(net.predict(inputs[validation]), target[validation]).rmse for net in networks]
    best = networks[scores.index(min(scores))]
    network_error = _score(best.predict(inputs[test]), target[test])

    linear = np.linalg.lstsq(_append_ones(inputs[~test]), target[~test])[0]
    linear_error = _score(_append_ones(inputs[test]) @ linear, target[test])
    return TiltFormulas(best, network_error, linear, linear_error)


def _train_round(weights: Floats, x: Floats, y: Floats) -> Floats:
    """Return the weights after one round of Levenberg-Marquardt steps."""
    # Of SciPy's two interfaces to MINPACK, only `leastsq` can limit the first step (`factor`).
    # A long first step saturates the neurons, and they never recover.
    result = leastsq(
        _residuals, weights, (x, y), _jacobian, full_output=True, maxfev=_STEPS_PER_ROUND,
        factor=0.1, diag=np.ones(len(weights)),
    )  # fmt: skip
    return np.asarray(result[0])


def _residuals(weights: Floats, x: Floats, y: Floats) -> Floats:
    """Return the error of each row, followed by the penalty on each weight."""
    output = _forward_pass(_unpack(weights, x.shape[1]), x)[-1][:, 0]
    return np.concatenate([output - y, _WEIGHT_DECAY * weights])


def _jacobian(weights: Floats, x: Floats, y: Floats) -> Floats:
    """Return the (residual, weight) derivatives of `_residuals`, by back-propagation."""
    layers = _unpack(weights, x.shape[1])
    values = _forward_pass(layers, x)
    blocks: list[Floats] = []
    gradient = np.ones((len(x), 1))
    for index, (_, activation) in reversed(list(enumerate(_LAYERS))):
        output = values[index + 1]
        gradient = gradient * (1 - output**2 if activation == "tanh" else output * (1 - output))
        by_weight = gradient[:, :, None] * _append_ones(values[index])[:, None, :]
        blocks.insert(0, by_weight.reshape(len(x), -1))
        gradient = gradient @ layers[index][:, :-1]
    return np.vstack([np.hstack(blocks), _WEIGHT_DECAY * np.eye(len(weights))])


def _forward_pass(layers: tuple[Floats, ...], x: Floats) -> list[Floats]:
    """Return the normalised inputs `x`, followed by each layer's (row, neuron) outputs."""
    values = [x]
    for layer, (_, activation) in zip(layers, _LAYERS, strict=True):
        total = _append_ones(values[-1]) @ layer.T
        # The logistic function is written with tanh, which cannot overflow.
        values.append(np.tanh(total) if activation == "tanh" else (1 + np.tanh(total / 2)) / 2)
    return values


def _layer_shapes(input_count: int) -> list[tuple[int, int]]:
    """Return the shape of each layer's matrix: its neurons, and its inputs plus the bias."""
    sizes = [input_count, *(size for size, _ in _LAYERS)]
    return [(neurons, inputs + 1) for inputs, neurons in pairwise(sizes)]


def _unpack(weights: Floats, input_count: int) -> tuple[Floats, ...]:
    """Split the optimiser's flat vector of weights into a matrix for each layer."""
    shapes = _layer_shapes(input_count)
    pieces = np.split(weights, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
    return tuple(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))


def _normalise(inputs: Floats, low: Floats, high: Floats) -> Floats:
    """Scale each input from its range to 0..1. A constant input becomes 0."""
    return np.asarray((inputs - low) / np.where(high > low, high - low, 1))


def _append_ones(values: Floats) -> Floats:
    """Append a column of ones, which the bias or the constant multiplies."""
    return np.column_stack([values, np.ones(len(values))])


def _score(estimated: Floats, target: Floats) -> FormulaScores:
    mse = float(np.mean((estimated - target) ** 2))
    r2 = 1 - mse / float(target.var()) if np.ptp(target) else None
    return FormulaScores(len(target), mse**0.5, float(np.abs(estimated - target).max()), r2)


# These two texts are published: the recipe in both files, and the script as formula.py.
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
    """Publish the formulas as formula.json, for any language, and as a plain Python script.

    Parameters
    ----------
    folder : Path
        Where the two `FORMULA_FILES` are written.
    formulas : TiltFormulas
        Fitted to latitude [degrees], longitude [degrees] and altitude [m], in that order.
    about : mapping
        What the formulas hold for, which is copied into both files. The script reads the keys
        `first_date`, `last_date`, `whole_year`, `comment` and `simulated`.
    """
    network = formulas.network
    ranges = zip(_INPUT_NAMES, network.low.tolist(), network.high.tolist(), strict=True)
    layers = [
        {"activation": name, "weights": layer[:, :-1].tolist(), "biases": layer[:, -1].tolist()}
        for layer, (_, name) in zip(network.layers, _LAYERS, strict=True)
    ]
    content = {
        "format_version": OUTPUT_FORMAT,
        "version": VERSION,
        **about,
        "domain": {name: [low, high] for name, low, high in ranges},
        "held_out_error_deg": {
            "network": asdict(formulas.network_error),
            "linear": asdict(formulas.linear_error),
        },
        "linear": dict(zip((*_INPUT_NAMES, "constant"), formulas.linear.tolist(), strict=True)),
        "network": {
            "recipe": _RECIPE,
            "offset": network.offset,
            "scale": network.scale,
            "layers": layers,
        },
    }
    write_text(folder / FORMULA_FILES[0], json.dumps(content, indent=1) + "\n")
    literal = pformat(content, width=100, compact=True, sort_dicts=False)
    write_text(folder / FORMULA_FILES[1], _SCRIPT.format(formula=literal))
