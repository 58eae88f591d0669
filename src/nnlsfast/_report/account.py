"""How a result was made, and that as a paragraph for a methods section."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nnlsfast._plan import Plan
from nnlsfast._version import __version__

_SOURCES = "Stetson 1987, Publications of the Astronomical Society of the Pacific 99, 191"
_NOISE = "Foi, Trimeche, Katkovnik and Egiazarian 2008, IEEE Transactions on Image Processing 17, 1737"
_NEGLIGIBLE = 1e-3  # of the noise: a smaller offset is rounding error
_LIKELIHOODS = {"poisson": "a Poisson", "gaussian": "a Gaussian", "gaussian and poisson": "a Gaussian or a Poisson"}


@dataclass(frozen=True)
class Account:
    """What the numbers of a result do not say. Results are pickled with it, so its fields only ever grow."""

    method: str  # its summary, with its references
    version: str = __version__
    call: str = ""  # in Python, or on the command line
    psf_origin: Sequence[str] = ()  # clauses, of which there are none for a PSF that was passed as an array
    given_psf: Any = None
    label: str = ""  # of a frame among several
    steps: tuple[float, ...] = ()  # the size of a pixel along each axis of a frame, if that is known
    unit: str = "pixels"


def of_method(summary: str, citation: str) -> Account:
    return Account(f'"{summary}" ({citation})' if citation else f'"{summary}"')


def paragraph(
    account: Account,
    noise: str,
    iterations: Sequence[int],
    plan: Plan | None = None,
    estimates: Mapping[str, float] | None = None,
    notes: Sequence[str] = (),
    chi2: float | None = None,
) -> str:
    """`iterations` has those of each frame. A result with a `plan` is an image."""
    subject = "The image is deconvolved" if plan else "The problem is solved"
    sentences = [f"{subject} with nnlsfast {account.version}", f"the method is {account.method}"]
    if noise:
        counts = " to ".join(map(str, sorted({min(iterations), max(iterations)}))) if iterations else ""
        sentences.append(
            f"the fit has {_LIKELIHOODS[noise]} likelihood" + f", and takes {counts} iterations" * bool(counts)
        )
    if plan:
        sentences += account.psf_origin or ["the point-spread function (PSF) is supplied as an array"]
        sentences += [note for note in notes if not any(note in clause for clause in account.psf_origin)]
        sentences += _on_the_noise(plan)
        if (estimates or {}).get("sources"):
            sentences.append(f"point sources are found and fitted separately, as in DAOPHOT ({_SOURCES})")
    if chi2 is not None:
        sentences.append(f"the reduced chi-square is {chi2:.2f}")
    text = " ".join(f"{one[0].upper()}{one[1:]}." for one in sentences)
    return f"{text} The command is: {account.call}" if account.call else text


def _on_the_noise(plan: Plan) -> list[str]:
    clauses = [f"the variance of the noise is modelled as a linear function of the brightness ({_NOISE})"]
    for k, own in enumerate(plans := plan.channels or plan.views or (plan,)):
        where = f" of {'channel' if plan.channels else 'view'} {k}" * (len(plans) > 1)
        clause = f"a typical pixel{where} has a standard deviation of {own.sigma:.3g}"
        if own.electrons_per_count:
            offset = own.offset if abs(own.offset) > _NEGLIGIBLE * own.sigma else 0
            clause += f", with {own.electrons_per_count:.3g} electrons for each count above {offset:.4g}"
        clauses.append(clause if own.electrons_per_count else f"{clause}, whatever its brightness")
    return clauses
