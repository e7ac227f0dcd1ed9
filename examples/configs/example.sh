#!/bin/bash
# A launch script for Megatron-LM. mg-compare reads it and never runs it.
WORLD=8
TP=${TP:-2}
MICRO=1
DATA=/data/wiki_text_document

MODEL_ARGS=(
    --num-layers 4 --hidden-size 1024 --num-attention-heads 16
    --ffn-hidden-size 2816
    --group-query-attention --num-query-groups 4
    --seq-length 4096 --max-position-embeddings 4096 --vocab-size 32000
    --position-embedding-type rope --rotary-base 10000
    --normalization RMSNorm --norm-epsilon 1e-6
    --swiglu --disable-bias-linear --untie-embeddings-and-output-weights
    --attention-dropout 0.0 --hidden-dropout 0.0  # off, to compare
    --bf16
)

TRAINING_ARGS="--lr 1e-4 --min-lr 1e-5 --lr-decay-style cosine --lr-warmup-fraction 0.1 \
    --adam-beta1 0.9 --adam-beta2 0.95 --weight-decay 0.1 --clip-grad 1.0 \
    --micro-batch-size $MICRO --global-batch-size $((MICRO * WORLD / TP * 2)) --train-iters 1000"

torchrun --nproc_per_node $WORLD pretrain_gpt.py "${MODEL_ARGS[@]}" $TRAINING_ARGS \
    --tensor-model-parallel-size $TP --data-path $DATA --tokenizer-type HuggingFaceTokenizer 2>&1 | tee train.log
