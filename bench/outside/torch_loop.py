"""The reference's training step, in PyTorch."""

import torch
from recipe import BETAS, EPSILON, MOMENTUM, RATES, WEIGHT_DECAY, is_decayed
from weights import build_reference


class TorchLoop:
    def __init__(self, architecture, options):
        self.loss_of = architecture.loss
        self.model = build_reference(architecture, options.seed).train()
        groups = [
            {"params": chosen, "weight_decay": WEIGHT_DECAY * decayed}
            for decayed in (True, False)
            if (chosen := [one for one in self.model.parameters() if is_decayed(one) == decayed])
        ]
        if options.optimizer == "sgd":
            self.optimizer = torch.optim.SGD(groups, RATES["sgd"], momentum=MOMENTUM)
        else:
            self.optimizer = torch.optim.AdamW(groups, RATES["adamw"], betas=BETAS, eps=EPSILON)

    def step(self, batch):
        """Returns the loss, and the gradients by name."""
        loss = self.loss_of("torch", self.model, {key: torch.from_numpy(array) for key, array in batch.items()})
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        return loss.item(), {name: one.grad for name, one in self.model.named_parameters()}
