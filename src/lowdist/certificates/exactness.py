"""The word "exact", which only an audit may say."""

from lowdist.certificates.certificate import Certificate


def exact_tolerance(rounding: float) -> float:
    """The eps that still counts as exact, for numbers with this relative error: 2e-6 in float64, 1e-3 in float32."""
    return min(128 * rounding**0.5, 1e-3)


def is_exact(certificate: Certificate | None, rounding: float) -> bool:
    return certificate is not None and certificate.eps <= exact_tolerance(rounding)


def exactness_note(certificate: Certificate | None, rounding: float) -> str:
    """For coordinates that were built to keep every distance."""
    if certificate is None:
        return "These coordinates were built to keep every distance, but rounding can spoil that, and none was checked."
    if not is_exact(certificate, rounding):
        return "These coordinates were built to keep every distance, but the distances span too many digits for that."
    return f"These coordinates are exact but for rounding{'' if certificate.exhaustive else ', on the pairs checked'}."
