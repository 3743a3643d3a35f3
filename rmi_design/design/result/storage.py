"""A design's facts as plain data, and back."""

from dataclasses import fields, replace
from typing import Any, get_args

from ...errors import ProblemError
from ...files.designs import DesignData
from ...numerics.clock import FORMS
from ..choose import MethodName
from ..inequality.ahead import Outlook
from ..options import DesignOptions
from ..sharper import Proved
from .facts import DesignFacts

NAMES = [each.name for each in fields(DesignFacts) if each.name not in ("gains", "bounds") and each.name[0] != "_"]


def _not_saved(K: Any, k: int) -> None:
    raise ProblemError("this design had constraints or a penalty of its user's own, which are code and were not saved")


def data_of(design: DesignFacts) -> DesignData:
    facts = {name: getattr(design, name) for name in NAMES}
    facts |= {
        "gamma": design._stated_gamma,
        "horizon": design.horizon,
        "guide": design._guide,
        "foreign": design._foreign,
    }
    facts["bound_method"] = design._bound_name or design.method
    facts["own_demands"] = design._options is not None and design._options.has_own_constraints
    data = DesignData(design.gains, design.bounds, facts, design._problem, claimed=design._claimed)
    data = replace(data, variances=design.variances, traces=design.bound_trace) if design._sharper else data
    return replace(data, outlook=vars(design._outlook) if design._outlook else {})


def _proved(data: DesignData) -> Proved | None:
    """In a file with no traces, they are the sum of the variances."""
    if data.variances is None:
        return None
    return Proved(data.variances, data.variances.sum(axis=1) if data.traces is None else data.traces)


def fields_of(data: DesignData) -> dict[str, Any]:
    """Files of the first release lack some facts."""
    stated: dict[str, Any] = {"objective": "bound"} | data.facts
    found = {name: stated[name] for name in NAMES} | {
        "gains": data.gains,
        "bounds": data.bounds,
        "_problem": data.problem,
        "_claimed": data.claimed,
        "_sharper": _proved(data),
        "_stated_gamma": stated["gamma"],
        "_infinite": stated.get("horizon") == "infinite",
        "_bound_name": stated.get("bound_method", stated["method"]),
        "_guide": stated.get("guide"),
        "_outlook": Outlook(**data.outlook) if data.outlook else None,
        "_foreign": bool(stated.get("foreign")),
        "_options": DesignOptions(constraints=_not_saved) if stated.get("own_demands") else None,
    }
    if found["form"] not in FORMS or found["_bound_name"] not in get_args(MethodName):
        raise ValueError("its form or method is unknown")
    return found
