"""The recipes of docs/networks.md give the parameters of a plain loop, checkpoints included."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchlm
from tests.support.networks import regression, vector

# Lightning's advice on workers and its own deprecations are not about this optimizer.
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}


def setting():
    model, x, y = regression(2, 5, 1, count=60, dtype=torch.float32)
    return model, DataLoader(TensorDataset(x, y), batch_size=20)


def plain_loop(epochs):
    model, loader = setting()
    optimizer = torchlm.LevenbergMarquardt(model.parameters())
    for _ in range(epochs):
        for x, y in loader:
            optimizer.step(lambda: model(x) - y)
    return vector(model.parameters())


def test_lightning(tmp_path):
    import lightning

    class Regression(lightning.LightningModule):
        def __init__(self, model):
            super().__init__()
            self.model, self.automatic_optimization = model, False

        def configure_optimizers(self):
            return torchlm.LevenbergMarquardt(self.parameters())

        def training_step(self, batch, index):
            x, y = batch
            self.log("cost", self.optimizers().step(closure=lambda: self.model(x) - y))

    model, loader = setting()
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", **QUIET)
    trainer.fit(Regression(model), loader)
    trainer.save_checkpoint(tmp_path / "two.ckpt")
    model, loader = setting()
    lightning.Trainer(max_epochs=4, accelerator="cpu", **QUIET).fit(
        Regression(model), loader, ckpt_path=tmp_path / "two.ckpt"
    )
    assert_close(vector(model.parameters()), plain_loop(4), rtol=0, atol=0)


def automatic(model, loader, **settings):
    """A module as it is written for any other optimizer."""
    import lightning

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def configure_optimizers(self):
            return torchlm.LevenbergMarquardt(self.parameters())

        def training_step(self, batch, index):
            loss = torch.nn.functional.mse_loss(self.model(batch[0]), batch[1])
            self.log("loss", loss)
            return loss

    lightning.Trainer(max_epochs=2, accelerator="cpu", **QUIET, **settings).fit(Regression(), loader)


@pytest.mark.parametrize("settings", [{}, {"precision": "bf16-mixed", "gradient_clip_val": 1.0}])
def test_lightning_with_automatic_optimization(settings):
    model, loader = setting()
    automatic(model, loader, **settings)
    twin, _ = setting()
    optimizer = torchlm.LevenbergMarquardt(twin.parameters())
    for x, y in [*loader, *loader]:
        optimizer.step(lambda: torch.nn.functional.mse_loss(twin(x), y))
    assert_close(vector(model.parameters()), vector(twin.parameters()), rtol=0, atol=0)
    assert_close(vector(model.parameters()), plain_loop(2), rtol=0, atol=0.02)


def test_lightning_refuses_accumulation_and_a_scaler():
    from lightning.pytorch.plugins import MixedPrecision

    model, loader = setting()
    start = vector(model.parameters())
    with pytest.raises(ValueError, match="accumulate_grad_batches is 3"):
        automatic(model, loader, accumulate_grad_batches=3)
    with pytest.raises(ValueError, match=r"GradScaler.*precision=32"):
        automatic(model, loader, plugins=MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")))
    assert torch.equal(vector(model.parameters()), start)


def test_accelerate_refuses_accumulation_and_a_scaler():
    from accelerate import Accelerator
    from accelerate.state import GradientState

    accelerator, (model, loader) = Accelerator(cpu=True, gradient_accumulation_steps=3), setting()
    start = vector(model.parameters())
    try:
        model, optimizer, loader = accelerator.prepare(model, torchlm.LevenbergMarquardt(model.parameters()), loader)
        with pytest.raises(ValueError, match=r"gradient_accumulation_steps is 3.*list of closures"):
            for x, y in loader:
                with accelerator.accumulate(model):
                    optimizer.step(lambda: model(x) - y)
        assert torch.equal(vector(model.parameters()), start)
        assert plain_loop(1).isfinite().all()  # An optimizer that Accelerate does not drive is not concerned.
    finally:
        GradientState._reset_state()
    accelerator = Accelerator(cpu=True)
    accelerator.scaler = torch.amp.GradScaler("cpu")  # As mixed_precision="fp16" sets it on a GPU.
    with pytest.raises(ValueError, match=r'GradScaler.*mixed_precision="no"'):
        accelerator.prepare(torchlm.LevenbergMarquardt(model.parameters()))


def test_a_plain_scaler_is_refused():
    model, x, y = regression(2, 5, 1, dtype=torch.float32)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale((model(x) - y).square().mean()).backward()
    with pytest.raises(ValueError, match="without the scaler"):
        scaler.step(torchlm.LevenbergMarquardt(model.parameters()))


def test_accelerate(tmp_path):
    from accelerate import Accelerator

    for resume in (False, True):
        accelerator, (model, loader) = Accelerator(cpu=True), setting()
        model, optimizer, loader = accelerator.prepare(model, torchlm.LevenbergMarquardt(model.parameters()), loader)
        if resume:
            accelerator.load_state(tmp_path)
        for _ in range(2):
            for x, y in loader:
                optimizer.step(lambda: model(x) - y)
        accelerator.save_state(tmp_path)
    assert_close(vector(model.parameters()), plain_loop(4), rtol=0, atol=0)
