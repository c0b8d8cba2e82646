"""Run the inference method that the user named."""

from dataclasses import replace

from sksurv_bayes._inference.approximate import Settings, approximate
from sksurv_bayes._inference.model import LatentModel
from sksurv_bayes._inference.result import Inference
from sksurv_bayes._quadrature.aghq import fewest_nodes


def expected_nodes(model: LatentModel, n_nodes: int | None) -> int:
    """Say how many Gaussians the posterior will have, unless its sds turn out tangled."""
    return fewest_nodes(len(model.learned), n_nodes)


def infer(
    model: LatentModel, method: str, settings: Settings, *, n_draws: int, seed: int, verbose: bool
) -> Inference:
    """Compute the posterior. NUTS starts from the corrected approximation."""
    if method == "nuts":
        from sksurv_bayes._inference import nuts

        nuts.import_sampler()  # If it is missing, say so before any work.
    corrected = method != "laplace"
    if verbose:
        from tqdm.auto import tqdm

        with tqdm(desc="Integrating over the sds", unit=" points") as progress:
            result = approximate(model, settings, corrected=corrected, on_step=progress.update)
    else:
        result = approximate(model, settings, corrected=corrected, on_step=lambda: None)
    if method != "nuts":
        return result
    sampled = nuts.sample(model, result, n_draws=n_draws, seed=seed, verbose=verbose)
    iterations = {"n_iterations": result.diagnostics["n_iterations"]}
    return replace(sampled, diagnostics=sampled.diagnostics | iterations)
