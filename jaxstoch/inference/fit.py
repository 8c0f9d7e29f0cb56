"""Fit a model or a template to data, in one call."""

import contextlib
import inspect
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..base.errors import JaxstochError, WriteError
from ..boundary.arguments import as_scalar, public, require_choice, require_count, require_x64
from ..boundary.reporting import unreported, warn
from ..boundary.tracing import is_eager
from ..collapse.criterion import Criterion
from ..constraints.limits import Bound
from ..constraints.pulsar_timing import PulsarData, checked_binaries, checked_smoothing, require_pulsar_data
from ..constraints.radiation import delta_n_eff
from ..constraints.ratios import limit_table
from ..files.parsing.text import PathLike
from ..inflation.reheating import as_reheating, reheated, reheating_keywords
from ..inflation.sources import quiet_source
from ..models.base import PIVOTS, Model, in_float64
from ..numerics.precision import DEFAULT, Precision
from ..observables.cmb import cmb as cmb_observables
from ..observables.distortion import mu_distortion
from ..observables.waves.induced import checked_g, induced_waves
from .chains import engine, required
from .folder import made_folder, read_record, save_chains, save_record, settings_of
from .likelihood import CMB, Likelihood
from .posterior import BINARIES, F_NL, Posterior, own
from .predictions import QUANTITIES, Predictor
from .priors import Prior, as_prior, as_priors
from .result import Fit, result_of
from .rounds import Record, Rounds

HEIGHTS = (1e-4, 0.2)  # from waves that no pulsar sees and no black holes, to where P_R is not perturbative
_MOST_PARAMETERS = 12  # the emulator's points no longer fill more dimensions
_SOLVES = (2000, 10)  # by default a fit may take the first, and the second for each effective sample
_CHECKPOINT, _NEWS = 10.0, 30.0  # seconds between checkpoints, and between lines of progress within a round


@public
def fit(
    source: Model | Callable[..., Any],
    priors: Mapping[str, Any],
    *,
    pta: PulsarData | None = None,
    cmb: str | None = None,
    limits: str | Sequence[str] = (),
    bounds: Iterable[Bound] | None = None,
    report: str | Sequence[str] = (),
    strength: str | None = None,
    heights: tuple[float, float] = HEIGHTS,
    reheating: Mapping[str, Any] | str | None = None,
    g: float | None = None,
    f_nl: float | str = 0.0,
    smoothing: float = 0.0,
    criterion: str | Criterion = "compaction",
    collapse: Mapping[str, Any] | None = None,
    precision: Precision = DEFAULT,
    effective_samples: int = 400,
    max_solves: int | None = None,
    chains: int = 4,
    seed: int = 0,
    folder: PathLike | None = None,
    progress: bool | Callable[[str], None] = True,
) -> Fit:
    """Sample the posterior of a model's or a template's parameters, given pulsar timing, the CMB and limits.

    BlackJAX's No-U-Turn sampler explores a surrogate, which learns from exactly solved points. Each of its draws is
    then solved exactly and reweighted, so the samples are those of the exact posterior. It needs `jaxstoch[fit]`.

    Args:
        source: A model; or a template such as `log_normal`, which is a JAX function that takes the parameters as
            keywords and gives a pair (k, power) or a model.
        priors: For each free parameter, (low, high) for a uniform prior, ("log", low, high) for one that is uniform in
            the logarithm, or ("normal", mean, sigma). A number fixes a parameter. Beside the source's own there are
            "f_nl", and "binaries", the amplitude of `pta_log_likelihood`.
        pta: What `read_pta` gives.
        cmb: "planck" or "act", for that n_s, with Planck's A_s and BICEP/Keck's limit on r. It needs a model.
        limits: Any of "f_pbh" (`surviving_f_pbh` ≤ 1), "mu" (≤ 9e-5) and "n_eff" (`delta_n_eff` ≤ 0.28). Each is a cut.
        bounds: Limits from `read_bounds`, for the cut `limit_ratio` ≤ 1.
        report: Any of the names of `limits`, to compute for each sample without a cut.
        strength: The finely tuned parameter of a model, on which the peak depends monotonically. The chains move in
            the peak's height instead. The prior stays the one given for this parameter.
        heights: With `strength`, the range of the height, outside which the prior is 0. The height is the mean of P_R
            over ln k with the weight P_R², which is about 0.8 of its peak.
        reheating: "instant", or a dict of the keywords of `reheated`. It then places the pivot of every model.
        g: Constant degrees of freedom, for the waves and the black holes. By default, the Standard Model's.
        f_nl: As for `induced_waves`. A number other than 0 also sets the tail of the black holes.
        smoothing: As for `pta_log_likelihood`. The fit needs none.
        criterion: That of `mass_function`, but for "profiles".
        collapse: Its other keywords, such as {"threshold": 0.55}.
        precision: The numerical settings.
        effective_samples: How many to go on to, for each parameter.
        max_solves: The solved points after which no further round is begun. By default 2000, and 10 more for each
            effective sample.
        chains: How many; at least 2.
        seed: Of the random numbers.
        folder: Where to keep the fit as it goes, and to write its chains for GetDist and ArviZ. The same call resumes
            from there, also to more effective samples.
        progress: Whether to print it to standard error; or a function that takes each line.

    Returns:
        A `Fit`, with the `samples` and whether they have `converged`. There is a warning for each of its `notes`.

    Raises:
        JaxstochError: If an argument is wrong or BlackJAX is missing; if next to nothing within the priors can be
            solved or is allowed; if the folder holds another fit; or under `jit` or `grad`.
    """
    require_x64()
    if not is_eager():
        raise JaxstochError("fit steers from Python: call it outside jit, vmap and grad.")
    limited, reported = _quantities("limits", limits), _quantities("report", report)
    likelihood = _likelihood(pta, smoothing, cmb, limited + ("bounds",) * (bounds is not None))
    predictor = _predictor(likelihood, reported, bounds, criterion, collapse, g)
    placing = None if reheating is None else as_reheating(**reheating_keywords(reheating))
    free, fixed = _parameters(priors, f_nl, pta is not None)
    build, is_model = _builder(source, free, fixed)
    span = as_prior("the height (heights)", ("log", *heights) if np.ndim(heights) == 1 else None)
    posterior = Posterior(build, is_model, free, fixed, strength, span, predictor, likelihood, placing, precision)
    _require_consistent(posterior)
    wanted, count = require_count("effective_samples", effective_samples), require_count("chains", chains, 2, 1024)
    budget = _SOLVES[0] + _SOLVES[1] * wanted if max_solves is None else require_count("max_solves", max_solves)
    seed = require_count("seed", seed, least=0)
    engine()
    place = None if folder is None else required("h5netcdf") and made_folder(folder)

    rounds = _run(posterior, count, seed, place, _printer(progress), wanted, budget)
    result = result_of(rounds, wanted)
    as_given = source.replace if isinstance(source, Model) else source
    result = replace(result, source=_source_at(posterior, result.best, as_given))
    if place is not None:
        try:
            save_chains(place, result)
        except WriteError as error:
            warn(f"The chains were not written. {error} The same call then writes them from the fit's record.")
    for note in result.notes:
        warn(note)
    _check_best(posterior, result)
    return result


def _run(
    posterior: Posterior, chains: int, seed: int, folder: Path | None, say: Callable[[str], None], *goal: int
) -> Rounds:
    """The rounds, from the folder's record if it has one, with checkpoints and progress."""
    settings, size = settings_of(posterior, chains, seed), len(posterior.priors)
    record = (folder and read_record(folder, settings, posterior)) or Record(np.zeros((0, size)), np.zeros(0))
    say(f"Resumed after {record.solves} solves." if record.solves else "Compiling, and solving points of the prior.")
    began = saved = said = time.monotonic()

    def checkpoint(now: bool = False) -> None:
        nonlocal saved
        if folder is not None and record.solves and (now or time.monotonic() > saved + _CHECKPOINT):
            try:
                save_record(folder, record, settings)
            except WriteError as error:
                warn(f"The fit goes on without a checkpoint. {error}")
            saved = time.monotonic()

    def news(text: str, now: bool) -> None:
        nonlocal said
        if now or time.monotonic() > said + _NEWS:
            said = time.monotonic()
            say(f"{text}; {record.solves} solves, {said - began:.0f} s")

    rounds = Rounds(posterior, record, chains, seed, checkpoint, news)
    try:
        rounds.run(*goal)
    finally:  # also after an interruption: the record grows by whole blocks
        checkpoint(now=True)
    return rounds


def _printer(progress: bool | Callable[[str], None] | None) -> Callable[[str], None]:
    if callable(progress):
        return progress
    return lambda line: print(line, file=sys.stderr, flush=True) if progress else None


def _quantities(what: str, given: str | Sequence[str]) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for name in names:
        if isinstance(name, Bound):
            raise JaxstochError(f"{what} takes names, such as 'f_pbh'. Give what read_bounds has read as bounds=.")
        require_choice(f"name in {what}:", name, QUANTITIES)
    return tuple(name for name in QUANTITIES if name in names)


def _likelihood(pta: PulsarData | None, smoothing: float, cmb: str | None, limits: tuple[str, ...]) -> Likelihood:
    if pta is not None:
        require_pulsar_data(pta)
    if cmb is not None:
        require_choice("CMB data", cmb, CMB)
    if pta is None and cmb is None and not limits:
        raise JaxstochError("A fit needs data: give pta, cmb, limits or bounds.")
    return Likelihood(pta, float(checked_smoothing(smoothing)), cmb, limits)


def _predictor(
    data: Likelihood, reported: tuple[str, ...], bounds: Any, criterion: str | Criterion, collapse: Any, g: Any
) -> Predictor:
    table = None if bounds is None else limit_table(bounds)
    if table is not None and table.log_mass.size == 1:
        raise JaxstochError("bounds holds no established limit on f_PBH, so it would exclude nothing. Leave it out.")
    if not isinstance(collapse := collapse or {}, Mapping):
        raise JaxstochError('collapse must be a dict of the keywords of mass_function, such as {"threshold": 0.55}.')
    limited = bool({"f_pbh", "bounds"} & set(data.limits))
    quantities = tuple(name for name in QUANTITIES if name in (*data.limits, *reported, "f_pbh" * limited))
    frequency = () if data.pta is None else tuple(np.asarray(data.pta.frequency).tolist())
    g = None if checked_g(g) is None else float(g)
    return Predictor(frequency, data.cmb is not None, quantities, limited, criterion, dict(collapse), g, table)


def _parameters(priors: Mapping[str, Any], f_nl: Any, has_pta: bool) -> tuple[dict[str, Prior], dict[str, Any]]:
    """The free parameters, with the binaries last; and the fixed ones."""
    free, fixed = as_priors(priors)
    if isinstance(f_nl, str):
        require_choice("f_nl", f_nl, ["model"])
    f_nl = f_nl if isinstance(f_nl, str) else float(as_scalar("f_nl", f_nl))
    if F_NL in priors and f_nl != 0:
        raise JaxstochError("f_nl is given both as a keyword and among the priors: keep one.")
    if BINARIES in priors and not has_pta:
        raise JaxstochError("Only pulsar timing sees the binaries: give pta, or leave their prior out.")
    if BINARIES in free:
        free[BINARIES] = prior = free.pop(BINARIES)
        if prior.kind == "normal":
            raise JaxstochError('The amplitude of binaries is positive: give it a prior such as ("log", 1e-18, 1e-14).')
        checked_binaries(prior.first), checked_binaries(prior.second)
    checked_binaries(fixed.get(BINARIES, 0.0))
    if not 0 < len(free.keys() - {BINARIES}) <= _MOST_PARAMETERS:
        raise JaxstochError(
            f"priors must give a range to at least one of the source's parameters, and at most {_MOST_PARAMETERS}."
        )
    return free, {name: x for name, x in ({F_NL: f_nl, BINARIES: 0.0} | fixed).items() if name not in free}


def _builder(source: Any, free: dict[str, Prior], fixed: dict[str, Any]) -> tuple[Callable[..., Any], bool]:
    """The function from the source's parameters to the source, and whether it gives a model."""
    middle = own(fixed | {name: prior.value(np.float64(0)) for name, prior in free.items()})
    if isinstance(source, Model):
        if both := source.parameters().keys() & {F_NL, BINARIES}:
            raise JaxstochError(f"In a fit, {both.pop()} is the name of one of its own parameters. Rename the model's.")
        (model := in_float64(source)).replace(**middle)
        return model.replace, True
    if not callable(source):
        raise JaxstochError(
            "Expected a model, or a template: a function of the parameters that gives (k, power), such as "
            f"jaxstoch.log_normal itself; got a {type(source).__name__}."
        )
    try:
        inspect.signature(source).bind(**middle)
    except TypeError as error:
        names = ", ".join(inspect.signature(source).parameters)
        raise JaxstochError(f"The priors do not fit the template, which takes {names}: {error}.") from None
    if not isinstance(example := source(**middle), Model):
        _require_traceable(source, middle, own(free))
    return source, isinstance(example, Model)


def _require_traceable(template: Callable[..., Any], middle: dict[str, Any], free: Iterable[str]) -> None:
    def traced(values: dict[str, Any]) -> Any:
        return quiet_source(template(**middle | values), None).samples

    try:
        jax.eval_shape(traced, {name: middle[name] for name in free})
    except TypeError as error:
        reason = str(error).partition("\n")[0]
        raise JaxstochError(
            "A template must be written with jax.numpy, not numpy or math, and with jnp.where in place of if. "
            f"Calling it gave {type(error).__name__}: {reason}"
        ) from error


def _require_consistent(posterior: Posterior) -> None:
    needs = {"cmb": posterior.likelihood.cmb, "strength": posterior.strength, "reheating": posterior.reheating}
    for name, given in (needs | {'f_nl="model"': posterior.fixed.get(F_NL) == "model"}).items():
        if given and not posterior.is_model:
            raise JaxstochError(f"{name} needs a model of inflation, and this template gives a bare spectrum.")
    if posterior.strength is not None:
        require_choice("strength (one of the free parameters)", posterior.strength, own(posterior.priors))
    if posterior.reheating is not None and (pivots := PIVOTS & {*posterior.priors, *posterior.fixed}):
        raise JaxstochError(f"Reheating places the pivot, and so does {pivots.pop()}. Leave one of them out.")
    if "f_pbh" in posterior.predictor.quantities:
        if posterior.predictor.criterion_for(posterior.fixed.get(F_NL, 1.0)).sampled:
            raise JaxstochError("A criterion that draws samples is too noisy and too slow for a fit. Choose another.")
    elif posterior.predictor.collapse or posterior.predictor.criterion != "compaction":
        raise JaxstochError("criterion and collapse would have no effect: name 'f_pbh' in limits or in report.")


def _source_at(posterior: Posterior, values: dict[str, float], build: Callable[..., Any]) -> Any:
    """The source at these parameters. `build` is the user's own, so that a model can be saved."""
    source = build(**own(posterior.fixed | values))
    if (placing := posterior.reheating) is None:
        return source
    with unreported():
        return reheated(source, *placing[:2], g=placing.g, precision=posterior.precision)


def _check_best(posterior: Posterior, result: Fit) -> None:
    """Solve the best sample as a user would, for the warnings of the second resolutions that a fit leaves out."""
    predictor, f_nl = posterior.predictor, (posterior.fixed | result.best)[F_NL]
    source = quiet_source(result.source, posterior.precision)
    given = source.background or result.source
    with contextlib.suppress(JaxstochError):  # of a quantity that is only reported; it is NaN among the samples
        if predictor.cmb:
            cmb_observables(given)
        if predictor.frequency:
            induced_waves(given, np.array(predictor.frequency), predictor.g, f_nl, precision=posterior.precision)
        if "mu" in predictor.quantities:
            mu_distortion(given, precision=posterior.precision)
        if "n_eff" in predictor.quantities:
            delta_n_eff(given, predictor.g, f_nl, precision=posterior.precision)
        if "f_pbh" in predictor.quantities:
            criterion = predictor.criterion_for(f_nl)
            if not (pbh := criterion.black_holes(source)).status:
                criterion.double_check(source, pbh)  # the fit reports the doubts that it has already
