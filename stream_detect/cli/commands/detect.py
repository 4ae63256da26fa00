"""Define `stream-detect detect`, which replays files with no server."""

from contextlib import ExitStack
from pathlib import Path

import click

from stream_detect.cli.options import (
    InputFiles,
    config_option,
    files_argument,
    format_option,
    from_option,
    path_option,
    suppress_option,
    to_option,
)
from stream_detect.cli.quick_start import start_quickly


@click.command()
@files_argument
@config_option
@from_option
@to_option
@path_option("--verdicts", "FILE", "Apply the verdicts that `export-verdicts` wrote, as the monitor did.")
@path_option("--assessments", "OUT.csv", "Also write every assessment to a file.")
@path_option("--episodes", "OUT.csv", "Also write one row for each episode.")
@path_option("--cases", "OUT.csv", "Also write your own rows that lie behind each episode.")
@path_option("--clusters", "OUT.csv", "Also write the clusters that a detector with the method scan finds.")
@path_option("--report", "OUT.html", "Also write the bulletin: the episodes and their charts, in one HTML file.")
@suppress_option
@click.option("--explain", is_flag=True, help="Only show how the files would be read, and run no detector.")
@format_option
def detect(
    files: InputFiles,
    config: Path | None,
    start: str | None,
    end: str | None,
    verdicts: Path | None,
    assessments: Path | None,
    episodes: Path | None,
    cases: Path | None,
    clusters: Path | None,
    report: Path | None,
    suppress_below: int | None,
    explain: bool,
    form: str,
) -> None:
    """Find outbreaks in files, with no server.

    A file is CSV, TSV, Excel, JSON Lines, Parquet or an HL7 batch, gzipped or not, and `-` is standard input. It needs
    dates, and may have a condition, region, count, report_date, id, revision, source and the configured strata. With
    no count, each row is one case. Alarms go to standard output.
    """
    start_quickly()
    from stream_detect.cli.assessments_file import AssessmentWriter
    from stream_detect.cli.episodes_file import write_cases, write_clusters, write_episodes
    from stream_detect.cli.output_files import check_distinct, open_output
    from stream_detect.cli.printing import print_alarms
    from stream_detect.cli.reading import replay_files
    from stream_detect.cli.summary import ReplaySummary
    from stream_detect.config.settings_file import load_settings
    from stream_detect.ingest.cases.kept_rows import KeptRows
    from stream_detect.ingest.verdicts_file import read_verdicts_file
    from stream_detect.model.errors import InputError
    from stream_detect.model.findings.cluster import Cluster
    from stream_detect.monitor.episodes.replayed import ReplayedEpisodes
    from stream_detect.monitor.episodes.replayed_verdicts import ReplayedVerdicts

    paths = {"--assessments": assessments, "--episodes": episodes, "--cases": cases, "--clusters": clusters}
    check_distinct(paths := paths | {"--report": report})
    if suppress_below and not report:
        raise InputError("--suppress-below: applies only to the bulletin, so it needs --report")
    settings = load_settings(config)
    if explain:
        if flags := [flag for flag, path in paths.items() if path]:
            raise InputError(f"--explain runs no detector, so it cannot write {flags[0]}")
        from stream_detect.cli.explanation import explain_files

        explain_files(files, settings)
        return
    if clusters and not any(options.needs_map for options in settings.detector):
        raise InputError('--clusters: no detector looks for clusters; add a [[detector]] with method = "scan"')
    histories = read_verdicts_file(verdicts, settings) if verdicts else []
    kept_rows = KeptRows() if cases else None
    replay = replay_files(files, settings, start, end, kept_rows)
    if not (assessments or report):
        replay.give_alarms_only()
    replayed_verdicts = ReplayedVerdicts(histories, replay) if histories else None
    alarms, summary = [], ReplaySummary(settings.calendar)
    replayed_episodes = ReplayedEpisodes(settings, replayed_verdicts)
    found_clusters: list[Cluster] = []
    bulletin = None
    if report:
        from stream_detect.web.bulletin import Bulletin

        bulletin = Bulletin(replay, replayed_episodes)
    with ExitStack() as outputs:
        inputs = [*files, verdicts] if verdicts else files
        opened = {flag: outputs.enter_context(open_output(flag, path, inputs)) for flag, path in paths.items() if path}
        writer = AssessmentWriter(opened["--assessments"], settings) if assessments else None
        for period, blocks in replay.closes():
            for block in blocks:
                alarms += block.alarms(settings.calendar, settings.strata)
                summary.add(block)
                found_clusters += block.clusters
                if writer:
                    writer.write(block)
            summary.add_feed_events(replay.engine.feed_events)
            if bulletin:
                bulletin.add(blocks, period)
            else:
                replayed_episodes.add(blocks, period)
        if clusters:
            write_clusters(opened["--clusters"], found_clusters)
        if bulletin:
            opened["--report"].write(bulletin.html(", ".join(path.name for path in files), suppress_below))
        if episodes:
            write_episodes(opened["--episodes"], replayed_episodes.records, settings.calendar)
        if kept_rows:
            write_cases(opened["--cases"], kept_rows, replayed_episodes.records, settings)
    print_alarms(alarms, settings.strata, form)
    click.echo("\n".join(summary.lines(replayed_episodes.records)), err=True)
