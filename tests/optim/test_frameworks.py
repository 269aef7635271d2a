"""The recipes of docs/networks.md give the parameters of a plain loop, checkpoints included."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchlm
from tests.support.networks import regression, vector

# Lightning's advice on workers and its own deprecations are not about this optimizer.
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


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

    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
    }
    model, loader = setting()
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", **quiet)
    trainer.fit(Regression(model), loader)
    trainer.save_checkpoint(tmp_path / "two.ckpt")
    model, loader = setting()
    lightning.Trainer(max_epochs=4, accelerator="cpu", **quiet).fit(
        Regression(model), loader, ckpt_path=tmp_path / "two.ckpt"
    )
    assert_close(vector(model.parameters()), plain_loop(4), rtol=0, atol=0)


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
