# The same training for MindFormers, with two mistakes: rms_norm_eps, and the second beta.
output_dir: ./output
runner_config:
  epochs: 1
  batch_size: 1
runner_wrapper:
  type: MFTrainOneStepCell
  use_clip_grad: True
micro_batch_interleave_num: 2
parallel_config:
  data_parallel: 4
  model_parallel: 2
optimizer:
  type: AdamW
  betas: [0.9, 0.999]
  eps: 1.e-8
  weight_decay: 0.1
lr_schedule:
  type: CosineWithWarmUpLR
  learning_rate: 1.e-4
  lr_end: 1.e-5
  warmup_ratio: 0.1
  total_steps: -1
train_dataset:
  data_loader:
    sizes: [8000, 0, 0]
    config:
      data_path: ['1', /home/wiki_text_document]
model:
  model_config:
    num_layers: 4
    hidden_size: 1024
    num_heads: 16
    n_kv_heads: 4
    multiple_of: 256
    seq_length: 4096
    vocab_size: 32000
    position_embedding_type: rope
    rms_norm_eps: 1.e-5
    hidden_act: silu
    gated_linear_unit: True
    add_bias_linear: False
    untie_embeddings_and_output_weights: True
    attention_dropout: 0.0
    hidden_dropout: 0.0
    compute_dtype: bfloat16
    param_init_type: float32
