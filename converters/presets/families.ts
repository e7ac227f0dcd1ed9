// The families of language models that the presets know, by what their code fixes and their configs do not say.

export interface Family {
  label: string;
  /** Each head's query and key go through a norm. */
  qkNorm?: boolean;
  /** Q, K and V have biases whatever the config says. */
  qkvBias?: boolean;
  /** Norms store their scale less 1. */
  zeroCentred?: boolean;
  /** The outputs of attention and of the feed-forward have norms too. */
  outputNorms?: boolean;
  /** Hugging Face calls its experts `block_sparse_moe`. */
  sparseBlock?: boolean;
}

/** By `model_type`, or by the name of MindFormers' legacy config class. */
export const FAMILIES = new Map<string, Family>(
  Object.entries({
    llama: { label: 'Llama' },
    llamaconfig: { label: 'Llama' },
    mistral: { label: 'Mistral' },
    mixtral: { label: 'Mixtral', sparseBlock: true },
    qwen2: { label: 'Qwen 2', qkvBias: true },
    qwen3: { label: 'Qwen 3', qkNorm: true },
    qwen3_moe: { label: 'Qwen 3 MoE', qkNorm: true },
    gemma: { label: 'Gemma', zeroCentred: true },
    gemma2: { label: 'Gemma 2', zeroCentred: true, outputNorms: true },
    gemma3_text: { label: 'Gemma 3', zeroCentred: true, outputNorms: true, qkNorm: true },
    deepseek_v3: { label: 'DeepSeek-V3' },
  }),
);
