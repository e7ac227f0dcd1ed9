// Spreads jobs over worker threads, which call a function that a module exports. This file is also their entry.
import { once } from 'node:events';
import os from 'node:os';
import { parentPort, Worker, workerData } from 'node:worker_threads';
import { InputError } from './errors';

/** Each has a heap of its own, so their number bounds the memory. */
const MAX_THREADS = 4;

type Reply = { result: unknown } | { subject: string; reason: string };

/**
 * The results in the jobs' order. Jobs and results are plain data; an InputError comes through as one. `keep` is given
 * each result in that order as soon as it can be, and returns what is to stay in memory of it.
 */
export async function inThreads<Job, Result>(
  file: string,
  work: (job: Job) => Promise<Result>,
  jobs: readonly Job[],
  keep = (result: Result): Result => result,
): Promise<Result[]> {
  const [results, waiting] = [[] as Result[], jobs.entries()];
  const early = new Map<number, Result>();
  const workers = Array.from(
    { length: Math.min(os.availableParallelism(), MAX_THREADS, jobs.length) },
    () =>
      new Worker(__filename, {
        workerData: { mgAlignJob: [file, work.name] },
        execArgv: [],
        resourceLimits: { maxYoungGenerationSizeMb: 12 },
      }),
  );
  const serve = async (worker: Worker): Promise<void> => {
    for (const [index, job] of waiting) {
      worker.postMessage(job);
      const [reply] = (await once(worker, 'message')) as [Reply];
      if (!('result' in reply)) throw new InputError(reply.subject, reply.reason);
      early.set(index, reply.result as Result);
      for (let next = results.length; early.has(next); next++) {
        results.push(keep(early.get(next) as Result));
        early.delete(next);
      }
    }
  };
  try {
    await Promise.all(workers.map(serve));
    return results;
  } finally {
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
}

const [file, name] = (workerData as { mgAlignJob?: [string, string] } | null)?.mgAlignJob ?? [];
if (file && name && parentPort) {
  const [port, loading] = [parentPort, import(file) as Promise<Record<string, (job: unknown) => Promise<unknown>>>];
  const reply = async (job: unknown): Promise<Reply> => {
    try {
      return { result: await (await loading)[name]!(job) };
    } catch (error) {
      if (error instanceof InputError) return { subject: error.subject, reason: error.reason };
      throw error;
    }
  };
  port.on('message', (job) => void reply(job).then((answer) => port.postMessage(answer)));
}
