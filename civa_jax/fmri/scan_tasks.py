"""What a worker does to write one scan's networks. The scan's own arguments come last."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from civa_jax._support.notes import gathering
from civa_jax.fmri.analysis.network_checks import Inspection, Inspector
from civa_jax.fmri.inputs.runs.scans import Scan
from civa_jax.fmri.inputs.values.coverage import own_voxels, with_coverage
from civa_jax.fmri.inputs.values.scan_files import Preparation, ScanFile
from civa_jax.fmri.inputs.values.surveying import RunSurvey, Surveyor
from civa_jax.fmri.results.cohort_files import WrittenScan
from civa_jax.fmri.results.layout import OWN_MAPS, subject_file
from civa_jax.fmri.results.network_files import write_scan
from civa_jax.fmri.results.own_maps import write_own_maps
from civa_jax.series.backreconstruction import ScanNetworks, nearest_demixing
from civa_jax.series.guided_reduction import Leads
from civa_jax.series.model import NetworkModel
from civa_jax.series.refinement import similarities_to
from civa_jax.series.scans import OpenScan, ScanInMemory


@dataclasses.dataclass(frozen=True)
class ScanWriter:
    """Gives scans a model's networks, and writes them in ``folder`` under the components' names."""

    model: NetworkModel
    preparation: Preparation
    folder: Path
    names: list[str]

    def write(self, scan_id: str, scan: OpenScan, index: int | None) -> WrittenScan:
        """Write one scan's files. ``index`` is its place in the fit, and None for a new scan."""
        model = self.model
        with gathering() as cautions:
            maps, own, own_share = model.networks(scan, index)
        networks = ScanNetworks(maps, own.timecourses)
        write_scan(self.folder, scan_id, networks, self.names, self.preparation.space)
        if own_share is not None:
            write_own_maps(self.folder / subject_file(scan_id, OWN_MAPS), own.maps)
        demixing, similarities = own.demixing, own.similarities
        if index is not None and model.solved:
            demixing = model.solved[index].demixing
        if demixing is None:
            demixing = nearest_demixing(scan.reduction(len(maps)), own.maps)
        if similarities is None:
            similarities = similarities_to(model.working_guide.references, own.maps)
        return WrittenScan(own.maps, similarities, demixing, own_share, cautions)

    def write_fitted(self, item: tuple[int, Scan]) -> WrittenScan:
        """Write the fitted scan at an index. Nothing reads it after this."""
        index, scan = item
        file = self.preparation.open(scan)
        written = self.write(scan.id, file, index)
        if self.model.way.reads_scan_again:  # otherwise its reduction has released it
            file.release(read_again=False)
        return written


def open_new_scan(
    surveyor: Surveyor, preparation: Preparation, scan: Scan
) -> tuple[ScanFile, Sequence[RunSurvey]]:
    """Survey a scan that must do with a fixed space, and open it, or refuse it."""
    run_surveys, copies = zip(*(surveyor.survey_run(run, True) for run in scan.runs), strict=True)
    runs = tuple(
        with_coverage(run_survey.noted_in(run), run_survey, preparation.space.inside)
        for run, run_survey in zip(scan.runs, run_surveys, strict=True)
    )
    usable = own_voxels(scan, run_surveys, preparation.space)
    by_id = {run.id: copy for run, copy in zip(runs, copies, strict=True)}
    return ScanFile(dataclasses.replace(scan, runs=runs), preparation, usable, by_id), run_surveys


class NewNetworks(NamedTuple):
    """A new scan's networks, its inspection, and the share of its variance in N components."""

    written: WrittenScan
    inspection: Inspection
    explained: float


class NewScanSummary(NamedTuple):
    """Each run's survey and coverage, the voxels that a new scan lacks, and its networks."""

    run_surveys: Sequence[RunSurvey]
    coverages: list[float | None]
    n_lost: int
    networks: NewNetworks | None


def write_new(
    surveyor: Surveyor, writer: ScanWriter, inspector: Inspector, item: tuple[int, Scan, bool]
) -> NewScanSummary:
    """Survey, inspect and write a new scan, from one reading.

    The item is its index, the scan, and whether to stop after the survey.
    """
    index, scan, survey_only = item
    file, run_surveys = open_new_scan(surveyor, writer.preparation, scan)
    assert file.usable is not None
    coverages = [run.coverage for run in file.scan.runs]
    summary = NewScanSummary(run_surveys, coverages, int((~file.usable).sum()), None)
    if survey_only:
        return summary
    # Only the evidence reads components again, so the other scans' stay out of the cache.
    is_evidence = index in inspector.for_evidence
    opened = file if is_evidence else ScanInMemory(file.name, lambda: file.scaled)
    guide = writer.model.guide
    leads = Leads.of(guide.references) if writer.model.way.is_guided else None
    explained = float(opened.reduction(len(guide.maps), leads).explained)
    written = writer.write(scan.id, opened, None)
    inspection = inspector(index, file, len(guide.maps))
    return summary._replace(networks=NewNetworks(written, inspection, explained))
