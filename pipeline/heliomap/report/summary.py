"""The first page: how good the map is, which model is best, and what deserves attention."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heliomap.findings import Code
from heliomap.models.satellite.estimators import INTERVAL_90
from heliomap.models.scores import DAYS_FOR_A_MONTH, RankedModel
from heliomap.models.station.cross_validation import INTERPOLATION, BreakEven
from heliomap.output.pictures.sheet import caution_on
from heliomap.output.wording import Wording
from heliomap.report.content import (
    ReportContent,
    VariableScores,
    is_twin,
    model_name,
    station_names,
)

# What is worth a reader's attention. These choose sentences; no result depends on them.
_FEW_STATIONS, _FEW_DAYS = 5, 100
_LARGE_BIAS_PCT, _LARGE_STATION_BIAS_PCT, _STATION_DAYS = 5, 10, 10
_FAIR_COVERAGE_PCT = (85, 95)
_MAX_NAMED = 4


@dataclass(frozen=True)
class HeadlineFigure:
    """A headline number."""

    value: str
    unit: str
    label: str


@dataclass(frozen=True)
class ReportSummary:
    """Plain sentences, the most important first."""

    headline: str
    facts: list[HeadlineFigure]
    findings: list[str]
    attention: list[str]


def judge(content: ReportContent, evidence: list[VariableScores], say: Wording) -> ReportSummary:
    """The verdict on irradiation, and on sunshine where that was tested too."""
    ghi = next((one for one in evidence if one.variable == "ghi"), None)
    if ghi and content.mapped and content.mapped.get("ghi") != ghi.model:
        ghi = None
    findings = [*_findings(ghi, content, say)] if ghi else [say("verdict.untested_why")]
    if not ghi and "ghi" in content.mapped:
        findings.insert(0, say("verdict.source", model=model_name(say, content.mapped["ghi"])))
    findings += [_sunshine(one, say) for one in evidence if one.variable == "sunshine"]
    doubts = _doubts(ghi, content, say) if ghi else ()
    attention = [*_map_cautions(content, say), *doubts, *_gaps(content, say)]
    if ghi is None:
        return ReportSummary(say("verdict.untested"), [], findings, attention)
    subject = "best" if not content.mapped else "map" if content.maps else "series"
    headline = say(
        f"verdict.headline_{subject}",
        model=model_name(say, ghi.model),
        rmse=_amount(ghi.scores.rmse, ghi, say),
        share=say.percent(ghi.scores.rrmse_pct),
    )
    return ReportSummary(headline, _facts(ghi, say), findings, attention)


def coverage_pct(evidence: VariableScores) -> float:
    """How often the stated 90 % interval held the measurement; NaN if none was stated."""
    misses = evidence.misses
    return float(100 * (misses <= INTERVAL_90).mean()) if len(misses) else np.nan


def break_even_sentence(found: BreakEven, say: Wording) -> str:
    """Where the satellite overtakes interpolation, claiming no distance that was not seen."""
    near, far = found.interpolation_up_to_km, found.satellite_from_km
    if near is None:
        return say("distance.always", far=say.number(far or 0, 0))
    if far is None:
        return say("distance.never", near=say.number(near, 0))
    phrase = "distance.beyond" if round(near) == round(far) else "distance.between"
    sentence = say(phrase, near=say.number(near, 0), far=say.number(far, 0))
    doubt = say("distance.rough", pairs=say("count.station_days", count=found.near_count))
    return f"{sentence} {doubt}" if found.near_count < _FEW_DAYS else sentence


def _amount(value: float, evidence: VariableScores, say: Wording, *, signed: bool = False) -> str:
    return f"{say.number(value, signed=signed)}\u00a0{say.unit(evidence.variable)}"


def _stations(evidence: VariableScores, say: Wording) -> str:
    return say("count.stations", count=len(evidence.by_station))


def _pairs(evidence: VariableScores, say: Wording, count: int) -> str:
    return say(f"count.station_{'months' if evidence.ranking.monthly else 'days'}", count=count)


def _facts(ghi: VariableScores, say: Wording) -> list[HeadlineFigure]:
    facts = [
        HeadlineFigure(say.number(ghi.scores.rmse), say.unit(), say("verdict.fact_rmse")),
        HeadlineFigure(
            say.number(ghi.scores.mbe, signed=True), say.unit(), say("verdict.fact_bias")
        ),
        HeadlineFigure(
            say.number(ghi.tested(ghi.own.observed).mean()), say.unit(), say("verdict.fact_mean")
        ),
    ]
    if len(ghi.misses):
        facts.append(
            HeadlineFigure(say.percent(coverage_pct(ghi)), "", say("verdict.fact_interval"))
        )
    return facts


def _findings(ghi: VariableScores, content: ReportContent, say: Wording) -> Iterator[str]:
    basis = say("verdict.basis", pairs=_pairs(ghi, say, ghi.scores.n), stations=_stations(ghi, say))
    yield " ".join(filter(None, [basis, _how_tested(ghi, content, say), _monthly_error(ghi, say)]))
    if len(ghi.ranking.ranked) > 1:
        yield " ".join(_contest(ghi, content, say))
    yield from _against_station_models(ghi, content, say)
    if ghi.break_even:
        yield break_even_sentence(ghi.break_even, say)
    if len(ghi.misses):
        yield say("verdict.interval", share=say.percent(coverage_pct(ghi)))


def _how_tested(ghi: VariableScores, content: ReportContent, say: Wording) -> str:
    if not content.mapped:
        return ""
    fixed = ghi.model == "satellite-clear-sky" or content.provenance.get("stations.holdout")
    if fixed:
        return say("verdict.never_fitted")
    return say("verdict.in_time" if len(ghi.by_station) == 1 else "verdict.in_turn")


def _monthly_error(ghi: VariableScores, say: Wording) -> str:
    if ghi.ranking.monthly:
        return say("verdict.monthly_input")
    months, month = ghi.rows.months
    cell = ghi.tested(ghi.rows.station * len(months) + month)
    counts = np.bincount(cell)
    full = counts >= DAYS_FOR_A_MONTH
    means = np.bincount(cell, ghi.errors)[full] / counts[full]
    if len(means) < 3:
        return ""
    rmse = _amount(np.sqrt((means**2).mean()), ghi, say)
    return say("verdict.monthly", rmse=rmse, pairs=say("count.station_months", count=len(means)))


def _contest(ghi: VariableScores, content: ReportContent, say: Wording) -> Iterator[str]:
    best, *others = ghi.ranking.ranked
    yield say(
        "verdict.best",
        count=len(others) + 1,
        model=model_name(say, best.model),
        rmse=_amount(best.rmse, ghi, say),
        pairs=_pairs(ghi, say, ghi.ranking.n),
    )
    rivals = [one for one in others if not is_twin(one)]
    close = [model_name(say, one.model) for one in rivals if not one.distinct]
    if np.isnan(best.rmse_low):
        yield say("verdict.too_short")
    elif close:
        yield say("verdict.close", count=len(close), model=close[0])
    elif rivals:
        lead = _amount(rivals[0].difference, ghi, say)
        yield say("verdict.clear", gap=lead, model=model_name(say, rivals[0].model))
    own = next((one for one in others if one.model == ghi.model), None)
    if own and content.mapped:
        yield from _model_in_use(own, ghi, say)


def _against_station_models(
    ghi: VariableScores, content: ReportContent, say: Wording
) -> Iterator[str]:
    """Where few stations can feed the station models, their contest is not the main one."""
    for ranking in ghi.rankings[1:] if content.mapped else ():
        own = next((one for one in ranking.ranked if one.model == ghi.model), None)
        rival = next(one for one in ranking.ranked if one.model in ranking.newcomers)
        if own and rival is not own and rival.model != INTERPOLATION:
            sentence = say(
                "verdict.station_models",
                pairs=_pairs(ghi, say, ranking.n),
                own=_amount(own.rmse, ghi, say),
                model=model_name(say, rival.model),
                rmse=_amount(rival.rmse, ghi, say),
            )
            # Only differences from the best are paired.
            if is_twin(own) != is_twin(rival):
                real = own.distinct or rival.distinct
                sentence += " " + say("verdict.gap_real" if real else "verdict.gap_chance")
            yield sentence


def _model_in_use(own: RankedModel, ghi: VariableScores, say: Wording) -> Iterator[str]:
    ranked = ghi.ranking.ranked
    phrase = "in_use" if is_twin(own) else "behind" if own.distinct else "behind_by_chance"
    gap = _amount(own.difference, ghi, say)
    yield say(f"verdict.{phrase}", model=model_name(say, own.model), gap=gap)
    leader = next(one for one in ranked if one.model.startswith("satellite-"))
    if leader is not ranked[0] and ranked[0].model != INTERPOLATION:
        yield say("verdict.needs_station")
    # Only differences from the best are paired; between two others the intervals must be apart.
    if own.distinct if leader is ranked[0] else leader.rmse_high < own.rmse_low:
        yield say(
            "verdict.switch",
            model=model_name(say, leader.model),
            rmse=_amount(leader.rmse, ghi, say),
            estimator=leader.model.removeprefix("satellite-"),
        )


def _sunshine(sunshine: VariableScores, say: Wording) -> str:
    return say(
        "verdict.sunshine",
        model=model_name(say, sunshine.model),
        rmse=_amount(sunshine.scores.rmse, sunshine, say),
        bias=_amount(sunshine.scores.mbe, sunshine, say, signed=True),
        pairs=_pairs(sunshine, say, sunshine.scores.n),
        stations=_stations(sunshine, say),
    )


def _doubts(ghi: VariableScores, content: ReportContent, say: Wording) -> Iterator[str]:
    stations = ghi.by_station
    if len(stations) < _FEW_STATIONS:
        yield say("attention.few_stations", stations=_stations(ghi, say))
    if ghi.scores.n < _FEW_DAYS:
        yield say("attention.few_days", pairs=_pairs(ghi, say, ghi.scores.n))
    if abs(bias := ghi.scores.rmbe_pct) > _LARGE_BIAS_PCT:
        yield say("attention.high" if bias > 0 else "attention.low", share=say.percent(abs(bias)))
    biases = stations["rmbe_pct"][stations["n"] >= _STATION_DAYS]
    biases = biases[biases.abs() > _LARGE_STATION_BIAS_PCT].sort_values(key=abs, ascending=False)
    if len(biases) and len(stations) > 1:
        names = station_names(content)
        listed = [
            f"{names.get(station, station)} ({'+' if bias > 0 else '−'}{say.percent(abs(bias))})"
            for station, bias in biases.items()
        ]
        yield say("attention.stations", stations=say.listed(listed, _MAX_NAMED))
    if (held := round(coverage_pct(ghi), 0)) < _FAIR_COVERAGE_PCT[0]:
        yield say("attention.narrow", share=say.percent(held))
    elif held > _FAIR_COVERAGE_PCT[1]:
        yield say("attention.wide", share=say.percent(held))


def _map_cautions(content: ReportContent, say: Wording) -> Iterator[str]:
    """What the pictures say in red: the latest one's words, and the periods of the others."""
    years_after_months = sorted(content.maps, key=lambda period: f"{period}-13")
    cautions = {say.period(one): caution_on(content.maps[one]) for one in years_after_months}
    if periods := [period for period in reversed(cautions) if cautions[period]]:
        yield say("attention.map", period=periods[0], caution=cautions[periods[0]])
    if periods[1:]:
        yield say("attention.maps", periods=say.listed(periods[1:], _MAX_NAMED))


def _gaps(content: ReportContent, say: Wording) -> Iterator[str]:
    counts = content.daily_scenes
    if empty := int((counts == 0).sum()):
        yield say("attention.empty_days", count=empty, total=say.number(len(counts), 0))
    if left_out := sum(one.code != Code.SCENE_DARK_NIGHT for one in content.rejected_scenes):
        yield say("attention.scenes", count=left_out)
    if content.rejected_rows:
        yield say("attention.rows", count=len(content.rejected_rows))
