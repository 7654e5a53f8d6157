import pytest
import torch

from ee_agents.learning.muon import Muon


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
def test_it_takes_the_steps_of_torchs_muon_and_keeps_the_same_state(shape):
    generator = torch.Generator().manual_seed(0)
    ours, theirs = (torch.nn.Parameter(torch.ones(shape)) for _ in range(2))
    muon = Muon([ours])
    reference = torch.optim.Muon([theirs], 0.1, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
    for gradient in torch.randn((3, *shape), generator=generator):
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        muon.descend(0.1), reference.step()
    assert (ours - theirs).norm() < 0.03 * (theirs - 1).norm()  # Torch's rounds to bfloat16.
    torch.testing.assert_close(muon.state_dict()["state"], reference.state_dict()["state"])
