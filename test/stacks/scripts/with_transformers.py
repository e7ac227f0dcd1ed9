"""A small Llama under the Hugging Face Trainer, which runs on accelerate, with or without LoRA; and its generate()."""

import os
import tempfile

os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")

import peft  # noqa: E402
import tiny  # noqa: E402
import torch  # noqa: E402
import transformers  # noqa: E402


class InOrder(transformers.Trainer):
    def _get_train_sampler(self, *_):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def build(style):
    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        vocab_size=32,
        hidden_size=16,
        intermediate_size=24,
        num_hidden_layers=2,
        num_attention_heads=2,
        initializer_range=0.2,
        rms_norm_eps=1e-2 if "epsilon" in style else 1e-6,
        use_cache=False,
    )
    model = transformers.LlamaForCausalLM(config)
    if "lora" in style:
        alpha = 16 if "alpha" in style else 8
        model = peft.get_peft_model(model, peft.LoraConfig(r=4, lora_alpha=alpha, target_modules=["q_proj", "v_proj"]))
    return model, torch.randint(3, 32, (tiny.STEPS * tiny.BATCH, 6))


def labels_of(tokens):
    """Nothing predicts the first token. Left in, it is counted by the Trainer, but not by the model's own mean."""
    return tokens.index_fill(-1, torch.tensor(0), -100)


def train_plainly(style, model, tokens):
    optimizer = torch.optim.AdamW([one for one in model.parameters() if one.requires_grad], tiny.RATE, weight_decay=0.0)
    losses = []
    for batch in tokens.split(tiny.BATCH):
        optimizer.zero_grad()
        loss = model(input_ids=batch, labels=labels_of(batch)).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), tiny.CLIP)
        optimizer.step()
        losses.append(loss.item())
    return losses


def train_with_trainer(style, model, tokens):
    slices = 2 if "accumulate" in style else 1
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            use_cpu=True,
            num_train_epochs=1,
            per_device_train_batch_size=tiny.BATCH // slices,
            gradient_accumulation_steps=slices,
            gradient_checkpointing="checkpoint" in style,
            gradient_checkpointing_kwargs={"use_reentrant": False},
            learning_rate=tiny.RATE,
            lr_scheduler_type="linear" if "schedule" in style else "constant",
            max_grad_norm=1.0 if "default_clip" in style else tiny.CLIP,
            logging_steps=1,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
        )
        trainer = InOrder(
            model, arguments, train_dataset=[{"input_ids": row, "labels": labels_of(row)} for row in tokens]
        )
        trainer.train()
    return [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]


def generate(style, model, tokens):
    if "stale_position" in style:  # a fault that only the cache can have: each new token is put at position 0
        rotary = model.model.rotary_emb
        forward = rotary.forward
        rotary.forward = lambda x, positions: forward(x, positions * (positions.shape[1] > 1))
    options = {"max_new_tokens": 3, "do_sample": False, "use_cache": "cache" in style, "pad_token_id": 0}
    return model.eval().generate(tokens[:2], **options).flatten().tolist()


def train(style):
    model, tokens = build(style)
    run = generate if "generate" in style else train_plainly if "plain" in style else train_with_trainer
    return tiny.outcome(run(style, model, tokens), model.parameters())
