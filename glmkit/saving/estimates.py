"""The stored forms of coefficients and their uncertainty."""

from __future__ import annotations

from functools import partial
from typing import TypeVar

from glmkit.design.centring import Centring
from glmkit.inference.coordinates import Coordinates, TermColumns
from glmkit.inference.cr2 import Satterthwaite
from glmkit.inference.equations import Equations
from glmkit.inference.estimate import DfRule, Estimate
from glmkit.inference.posterior import Posterior, Student
from glmkit.inference.restrictions import Hypothesis, Restriction
from glmkit.saving.document import Fields, Section, Writer, check_limit, register
from glmkit.solvers.triangle import Triangle

Basis = TypeVar("Basis", bound=Coordinates)


def write_coordinates(coordinates: Coordinates, writer: Writer) -> Fields:
    triangle = coordinates.triangle
    return {
        "names": coordinates.names,
        "terms": [
            {"name": term.name, "variables": sorted(term.variables), "columns": [*term.columns]}
            for term in coordinates.terms
        ],
        "centring": writer.part(coordinates.centring),
        "independent": triangle.kept.tolist(),
        "triangle": triangle.upper,
        "null_vectors": triangle.null,
        "lengths": triangle.norms,
        "total_weight": coordinates.total_weight,
    }


def read_coordinates(cls: type[Basis], own: Section) -> Basis:
    width, centring = len(own.texts("names")), own.part("centring", Centring)
    check_limit(width, "coefficients", "max_columns")
    own.require(len(centring.change) == width, "centring", "as wide as the coefficients")
    terms = [
        TermColumns(it.text("name"), frozenset(it.texts("variables")), it.slots("columns", width))
        for it in own.sections("terms")
    ]
    kept, null = own.places("independent", width), own.array("null_vectors", width, None)
    upper = own.array("triangle", None, None)
    is_whole = upper.shape == (len(kept),) * 2 and len(set(kept)) + null.shape[1] == width
    own.require(is_whole or upper.size + null.size == 0, "triangle", "as large as the rank")
    triangle = Triangle(kept, upper, null, own.array("lengths", width))
    return cls(own.texts("names"), tuple(terms), centring, triangle, own.number("total_weight"))


def _write_estimate(estimate: Estimate, writer: Writer) -> Fields:
    fields: Fields = {
        "basis": writer.part(estimate.coordinates),
        "working": estimate.working,
        "reported": estimate.precise,
        "root": estimate.root,
        "rounding_root": estimate.rounding,
        "df": estimate.df,
        "df_rule": writer.part(estimate.df_rule),
        "with_nuisance": writer.part(estimate.joint),
    }
    if (constraint := estimate.constraint) is not None:
        fields["constraints"] = {
            "matrix": constraint.equations.matrix,
            "values": constraint.equations.values,
            "working_matrix": constraint.hypothesis.rows,
            "working_values": constraint.hypothesis.values,
        }
    return fields


def _read_estimate(own: Section) -> Estimate:
    coordinates, constraint = own.part("basis", Coordinates), None
    width = len(coordinates.names)
    if own.has("constraints"):
        given = own.section("constraints")
        count = len(values := given.array("values", None))
        constraint = Restriction(
            Equations(given.array("matrix", count, width), values, coordinates.names),
            Hypothesis(
                given.array("working_matrix", count, width), given.array("working_values", count)
            ),
            0,
        )
    return Estimate(
        coordinates,
        own.array("working", width),
        own.array("root", width, None),
        own.number("df"),
        constraint,
        precise=own.array("reported", width) if own.has("reported") else None,
        df_rule=own.optional_part("df_rule", DfRule),
        rounding=own.array("rounding_root", width, None) if own.has("rounding_root") else None,
        joint=own.optional_part("with_nuisance", Estimate),
    )


def _write_satterthwaite(rule: Satterthwaite, writer: Writer) -> Fields:
    return {"bread": rule.bread, "own": rule.own, "loadings": rule.loadings, "omega": rule.omega}


def _read_satterthwaite(own: Section) -> Satterthwaite:
    bread, omega = own.array("bread", None, None), own.array("omega", None, None)
    blocks = own.array("own", None, rank := bread.shape[1], rank)
    loadings = own.array("loadings", len(blocks), 2 * len(omega), rank)
    return Satterthwaite(bread, blocks, loadings, omega)


def _write_posterior(posterior: Posterior, writer: Writer) -> Fields:
    exact = posterior.exact
    return {
        "deviations": posterior.deviations,
        "ess": posterior.ess,
        "r_hat": posterior.r_hat,
        "exact": exact and {"root": exact.root, "df": exact.df, "sigma": exact.sigma},
    }


def _read_posterior(own: Section) -> Posterior:
    deviations, exact = own.array("deviations", None, None), None
    width = len(deviations)
    if own.has("exact"):
        t = own.section("exact")
        exact = Student(t.array("root", width, None), t.number("df"), t.number("sigma"))
    return Posterior(deviations, own.array("ess", width), own.array("r_hat", width), exact)


register("basis", Coordinates, write_coordinates, partial(read_coordinates, Coordinates))
register("estimate", Estimate, _write_estimate, _read_estimate)
register("satterthwaite", Satterthwaite, _write_satterthwaite, _read_satterthwaite)
register("posterior", Posterior, _write_posterior, _read_posterior)
