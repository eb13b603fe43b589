"""The benchmark's results as text."""

import platform
import re
from pathlib import Path

import psutil

from tests.benchmarks.cases import FLOOR


def table(results):
    """A Markdown table of `{label: [Measurement, ...]}`, then the stages of each run.

    A row is the repeat with the median time, but with the highest memory of any repeat.
    """
    medians = {label: _median(repeats) for label, repeats in results.items()}
    lines = ["| Case | Seconds | Range | × floor | CPU seconds | Peak MiB |", "|---" * 6 + "|"]
    for label, median in medians.items():
        seconds = [repeat.seconds for repeat in results[label]]
        peak = max(repeat.peak_bytes or 0 for repeat in results[label])
        cells = [
            label,
            f"{median.seconds:.2f}",
            f"{min(seconds):.2f}–{max(seconds):.2f}" if len(seconds) > 1 else "",
            f"{median.seconds / medians[FLOOR].seconds:.2f}" if FLOOR in medians else "",
            f"{median.cpu_seconds:.2f}",
            f"{peak / 2**20:.0f}" if peak else "",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    lines.append("")
    for label, median in medians.items():
        if median.stages:
            stages = {**median.stages, "other": median.seconds - sum(median.stages.values())}
            lines.append(f"- {label}: " + ", ".join(f"{k} {v:.2f} s" for k, v in stages.items()))
    lines += [_for_each_file(label, medians) for label, median in medians.items() if median.files]
    return "\n".join(lines)


def _for_each_file(label, medians):
    median = medians[label]
    text = (
        f"- {label}: {1000 * median.cpu_seconds / median.files:.1f} ms of processor time a file, "
        f"{median.cpu_seconds / median.seconds:.1f} cores busy"
    )
    for name in median.against:
        other, share = medians[name], medians[name].files / median.files
        text += (
            f"; against [{name}], {share * median.seconds / other.seconds:.3f} × the time and "
            f"{share * median.cpu_seconds / other.cpu_seconds:.3f} × the processor time"
        )
    return text


def machine():
    """The hardware that the figures belong to."""
    cpu_info = Path("/proc/cpuinfo")
    named = cpu_info.exists() and re.search(r"model name\s*: (.+)", cpu_info.read_text())
    return (
        f"{named[1] if named else platform.machine()}, {psutil.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}; load average {psutil.getloadavg()[0]:.1f}"
    )


def workload(archive, scenario):
    """What the month holds."""
    sizes = [path.stat().st_size for path in (archive / "scenes").iterdir()]
    rows, columns = scenario.shape
    return (
        f"{len(sizes)} simulated GeoTIFFs of {columns} × {rows} pixels, "
        f"{sum(sizes) / 1e6:.0f} MB; {scenario.station_count} stations"
    )


def _median(repeats):
    return sorted(repeats, key=lambda repeat: repeat.seconds)[len(repeats) // 2]
