"""The HTML report: one file, with no scripts, that needs nothing else."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sparsechan.arrays import ComplexArray
from sparsechan.recording import Recording
from sparsechan.recording.channel_layout import FILE_NAME, record_bytes
from sparsechan.recording.channel_reader import Channels, busiest_sender, read_channels
from sparsechan.recording.channel_snapshots import DelayDopplerMap
from sparsechan.report.facts import evm_scope, facts, track_table, warnings
from sparsechan.version import __version__

REPORT_NAME = "report.html"
# A plot has no more columns than this, and a large array's records are large.
MOST_RECORDS, MOST_BYTES = 400, 64 << 20


def write_report(
    folder: Path, summary: Mapping[str, Any], source: Mapping[str, Any], cells: ComplexArray, advice: str = "",
    latest: DelayDopplerMap | None = None,
) -> None:  # fmt: skip
    """Describe the channel file in `folder`, in a report beside it.

    `source` has the recording's name and description, `cells` are equalized ones, and `advice` is for when no signal
    was found. The file's records are often too far apart for a delay-Doppler map, so the `latest` may be given.
    """
    import jinja2

    from sparsechan.report.figures import figures

    channels = _thinned(folder / FILE_NAME)
    if latest is None and channels and not channels._aliasing():
        with suppress(ValueError):  # Bursts, or too few records in a row.
            latest = channels._snapshots().thinned().delay_doppler_map()
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(Path(__file__).with_name("template.html").read_text(encoding="utf-8"))
    page = template.render(
        name=source.get("name", "Live reception"),
        description=source.get("description", ""),
        found=summary["found"],
        advice=advice,
        facts=list(facts(summary, channels.identity if channels else {})),
        warnings=list(warnings(summary, channels)),
        paths=summary["paths"],
        tracks=track_table(summary),
        evm_scope=evm_scope(summary),
        figures=figures(channels, cells, latest) if channels else {},
        channel_file=FILE_NAME,
        version=__version__,
    )
    with (folder / REPORT_NAME).open("x", encoding="utf-8", errors="replace") as file:
        file.write(page)


def _thinned(path: Path) -> Channels | None:
    try:
        part, sender = busiest_sender(path)
        first = read_channels(path, slice(1), part, sender)
    except ValueError:  # No signal was found, or it ended before the first estimate.
        return None
    wanted = min(MOST_RECORDS, MOST_BYTES // record_bytes(first.waveform, first.response.shape[1]) + 1)
    return read_channels(path, slice(0, None, -(-first.records // wanted)), part, sender)


def described(recording: Any) -> dict[str, Any]:
    """What the report and the channel file say of their source."""
    tuning = {"sample_rate_hz": recording.sample_rate, "frequency_hz": recording.frequency}
    if not isinstance(recording, Recording):  # A radio.
        return tuning
    return tuning | {
        "name": recording.name,
        "description": recording.description,
        "datatype": str(recording.tracks[0].datatype),
        "start_s": recording.start,
        "samples": recording.samples,
        "offset_hz": recording.offset,
        "swap_iq": recording.swap_iq,
    }
