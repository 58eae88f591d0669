"""Say in words what was corrected before a fit."""

from collections.abc import Sequence

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._plan import PsfCorrection, Slice

_MAX_NAMED = 10  # slices in a note, and notes on single frames
_SLICES = "plane", "row", "column"


def on_the_spectrum(correction: PsfCorrection | None) -> tuple[str, ...]:
    return _on_the_psf(correction.mean_widths if correction else [], "its spectrum")


def on_the_sources(refinement: Refinement | None, axes: int) -> tuple[str, ...]:
    if not refinement:
        return ()
    shape = ("the PSF's shape is corrected by the residual that its brightest point sources share",)
    return _on_the_psf(refinement.widths[-axes:], "its point sources") + shape * (refinement.change is not None)


def _on_the_psf(factors: Sequence[float], witness: str) -> tuple[str, ...]:
    if all(round(factor, 2) == 1 for factor in factors):
        return ()
    widths = " x ".join(f"{factor:.2f}" for factor in factors)
    return (f"the PSF is corrected to {widths} times its width, as the image shows by {witness}",)


def on_slices(slices: Sequence[Slice], axes: int) -> tuple[str, ...]:
    notes = []
    for axis, name in enumerate(_SLICES[-axes:]):
        if positions := sorted(one.position for one in slices if one.axis == axis):
            more = f" and {len(positions) - _MAX_NAMED} more" * (len(positions) > _MAX_NAMED)
            named = f"{name}{'s' * (len(positions) > 1)} {', '.join(map(str, positions[:_MAX_NAMED]))}{more}"
            notes.append(f"the brightness of {named} is corrected")
    return tuple(notes)


def on_the_frame(frame: Frame) -> tuple[str, ...]:
    return *on_slices(frame.slices, frame.data.ndim), *frame.notes


def joined(frames: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The notes of a series. Those that do not hold for all its frames name the ones that they do hold for."""
    owners: dict[str, list[int]] = {}
    for number, notes in enumerate(frames):
        for note in notes:
            owners.setdefault(note, []).append(number)
    common = [note for note, numbers in owners.items() if len(numbers) == len(frames)]
    others = [f"{_frames(numbers)}: {note}" for note, numbers in owners.items() if len(numbers) < len(frames)]
    more = [f"{len(others) - _MAX_NAMED} more notes are on single frames"] * (len(others) > _MAX_NAMED)
    return *common, *others[:_MAX_NAMED], *more


def _frames(numbers: list[int]) -> str:
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"frames {numbers[0]} to {numbers[-1]}"
    named = ", ".join(map(str, numbers[:_MAX_NAMED])) + " and more" * (len(numbers) > _MAX_NAMED)
    return f"frame{'s' * (len(numbers) > 1)} {named}"
