"""Say what a check found, in words that a person can act on."""

from opal_lib.lab.checks.sample import Finding
from opal_lib.labels.base import Label


def describe(finding: Finding, kind: Label, here: str, there: str) -> str:
    """`here` names the results that were checked, and `there` those they were compared with."""
    own, other = finding.here, finding.there

    def sides(number: str) -> str:
        return f"{own:{number}} in {here}, and {other:{number}} in {there}"

    measure = "agreement (kappa)" if kind.categorical else "rank correlation"
    link = f"The {measure} of labels with predictions is {sides('.2f')}."
    match finding.kind:
        case "constant":
            share = f"The value {finding.value:.6g} makes up {sides('.0%')}."
            return f"{share} A cell may have been filled down the column."
        case "scale":
            return f"The typical size of a value is {sides('.3g')}. The unit may have changed."
        case "level":
            return f"The median is {sides('.4g')}. The assay or its scale may have changed."
        case "spread":
            distance = f"The median distance from the centre is {sides('.3g')}."
            return f"{distance} The assay or its scale may have changed."
        case "inverted":
            return f"{link} The coding may be inverted."
        case "link":
            return f"{link} The values may have been shifted against their ids."
        case "shift":
            return (
                f"In {here}, the {measure} of labels with their own predictions is {own:.2f}, but "
                f"with a neighbouring row's it is {other:.2f}. The values may have been shifted by "
                "one row against their ids."
            )
        case "share":
            share = f"The share of {kind.describe(finding.value)} labels is {sides('.0%')}"
            return f"{share}, weighted to the pool. The coding or the assay may have changed."
    ranked = "confidence" if kind.categorical else "prediction"
    return (
        f"In {here}, {own:.0%} of the rows with a high {ranked} failed, and {other:.0%} of those "
        "with a low one. The estimate assumes that assays fail at random, so it may be biased."
    )
