"""tiny.py's model under Lightning's Trainer, with validation between the steps."""

import lightning
import tiny
import torch


class Task(lightning.LightningModule):
    def __init__(self, net, optimizer):
        super().__init__()
        self.net, self.optimizer, self.losses = net, optimizer, []

    def training_step(self, batch):
        loss = torch.nn.functional.cross_entropy(self.net(batch[0]), batch[1])
        self.losses.append(loss.item())
        return loss

    def validation_step(self, batch):
        self.log("validation_loss", torch.nn.functional.cross_entropy(self.net(batch[0]), batch[1]))

    def configure_optimizers(self):
        return self.optimizer


def train(style):
    if "plain" in style:
        return tiny.train_plainly(style)
    net, optimizer, batches = tiny.build(style)
    parts = [part for batch in batches for part in tiny.micro_batches(style, *batch)]
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=1,
        precision="bf16-mixed" if "bf16" in style else "32-true",
        accumulate_grad_batches=len(parts) // len(batches),
        gradient_clip_val=tiny.CLIP if "clip" in style else None,
        val_check_interval=2,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    task = Task(net, optimizer)
    training, validation = (torch.utils.data.DataLoader(data, batch_size=None) for data in (parts, batches[::-1]))
    trainer.fit(task, training, validation)
    return tiny.outcome(task.losses, net.parameters())
