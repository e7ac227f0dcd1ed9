"""The architectures of transformers and mindone whose results may be looked at while tuning mg-compare."""

import functools

import text_batches as batches
from mindspore import ops
from text_build import architecture, builder, classification_loss, mendable
from text_planting import at

ENCODER = {
    "vocab_size": batches.VOCABULARY,
    "pad_token_id": batches.PAD,
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "max_position_embeddings": 32,
}
DECODER = {**ENCODER, "num_key_value_heads": 2, "use_cache": False}
ENCODER_DECODER = {
    "vocab_size": batches.VOCABULARY,
    "pad_token_id": batches.PAD,
    "bos_token_id": 1,
    "eos_token_id": 2,
    "decoder_start_token_id": 1,
    "d_model": 32,
    "encoder_layers": 2,
    "decoder_layers": 2,
    "encoder_attention_heads": 4,
    "decoder_attention_heads": 4,
    "encoder_ffn_dim": 64,
    "decoder_ffn_dim": 64,
    "dropout": 0.0,
    "use_cache": False,
}
NO_DROPOUT = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}


def add_decoder_bias(bert):
    """mindone builds the output layer with has_bias=False and then hands it a bias, which it never adds."""
    decoder = bert.cls.predictions.decoder
    decoder.has_bias, decoder.bias_add = True, ops.BiasAdd()


def freeze_sinusoids(whisper):
    """transformers does not train the encoder's table of positions. mindone does, so weight decay shrinks it."""
    whisper.model.encoder.embed_positions.embedding_table.requires_grad = False


llama = builder("llama", "LlamaForCausalLM", **DECODER, rope_theta=500_000.0, rms_norm_eps=1e-5)
mixtral = builder(
    "mixtral",
    "MixtralForCausalLM",
    **DECODER,
    num_local_experts=4,
    output_router_logits=True,
    router_aux_loss_coef=0.02,
)
gemma2 = builder(
    "gemma2",
    "Gemma2ForCausalLM",
    **DECODER,
    head_dim=16,
    query_pre_attn_scalar=8,
    sliding_window=4,
    # The published caps, 50 and 30, are scaled down to the size of this model's logits.
    attn_logit_softcapping=5.0,
    final_logit_softcapping=3.0,
    attn_implementation="eager",  # PyTorch's default, sdpa, leaves the cap on attention out.
)
opt = builder("opt", "OPTForCausalLM", **ENCODER, ffn_dim=64, word_embed_proj_dim=32, dropout=0.0, use_cache=False)
bert = builder("bert", "BertForMaskedLM", **ENCODER, **NO_DROPOUT)
t5 = builder(
    "t5",
    "T5ForConditionalGeneration",
    vocab_size=batches.VOCABULARY,
    d_model=32,
    d_kv=8,
    d_ff=64,
    num_layers=2,
    num_heads=4,
    relative_attention_num_buckets=8,
    relative_attention_max_distance=20,
    decoder_start_token_id=batches.PAD,
    dropout_rate=0.0,
    use_cache=False,
)
whisper = builder(
    "whisper",
    "WhisperForConditionalGeneration",
    **ENCODER_DECODER,
    num_mel_bins=16,
    max_source_positions=12,
    max_target_positions=16,
    begin_suppress_tokens=None,
)
vit = builder(
    "vit", "ViTForImageClassification", **ENCODER, **NO_DROPOUT, image_size=24, patch_size=8, num_labels=batches.CLASSES
)
distilgpt2 = builder(
    "gpt2", "GPT2LMHeadModel", "distilbert/distilgpt2", attn_pdrop=0.0, embd_pdrop=0.0, resid_pdrop=0.0, use_cache=False
)

TUNED = {
    "hf-llama": architecture(llama, batches.next_token),
    "hf-mixtral": architecture(mixtral, batches.next_token),
    "hf-gemma2": architecture(gemma2, batches.next_token),
    "hf-opt": architecture(opt, batches.next_token),
    "hf-bert": architecture(
        mendable(bert, add_decoder_bias),
        batches.masked_tokens,
        differs=at("forward", "cls.predictions.decoder", cause="missing-bias"),
    ),
    "hf-t5": architecture(t5, batches.translation),
    "hf-whisper": architecture(
        mendable(whisper, freeze_sinusoids),
        batches.speech,
        differs=at("optimizer", "model.encoder.embed_positions.weight", cause="frozen-parameter"),
    ),
    "hf-vit": architecture(vit, batches.images, classification_loss),
    "hf-distilgpt2": architecture(
        distilgpt2, functools.partial(batches.next_token, lengths=(8, 6), vocabulary=5000), pretrained=True
    ),
}
