// A graph that another process holds. Its methods are those of Graph and Sampler, and return promises.
import type { Client, ClientDuplexStream } from '@grpc/grpc-js';
import { checkCount, InputError } from '../../errors';
import { checkSeed } from '../../runtime/seed';
import { checkOptions } from '../../suggest';
import type { Graph } from '../graph';
import type { Reach } from '../neighbour-lists';
import type { NeighbourFormats } from '../neighbours';
import type { Sampler } from '../sampler';
import { loadGrpc } from './grpc';
import {
  addressOf,
  DEFAULT_HOST,
  DEFAULT_PORT,
  KEEP_ALIVE,
  packed,
  SESSION,
  unpacked,
  type Answer,
  type Opening,
  type Request,
} from './protocol';
import { GRAPH_METHODS, SAMPLER_METHODS, type FeatureQueries } from './queries';

/** A server that starts with its trainers may first have to read a large graph. */
const DEFAULT_WAIT_SECONDS = 60;
const RETRY_MS = 500;

export interface ConnectOptions {
  /** Default: 127.0.0.1. */
  host?: string;
  /** Default: 50051. */
  port?: number;
  /** Of this client's sampler, which then draws what `new Sampler(graph, { seed })` would. */
  seed?: number;
  /** How long to wait for the server to start. Default: 60. */
  waitSeconds?: number;
}

type Promised<T> = { [K in keyof T]: T[K] extends (...args: infer A) => infer R ? (...args: A) => Promise<R> : never };
const FUNCTIONS = ['nodeFeature', 'edgeFeature', 'graphFeature', 'neighbours'] as const;

export interface RemoteGraph extends Promised<Pick<Graph, (typeof GRAPH_METHODS)[number]>>, Promised<FeatureQueries> {
  readonly nodeCount: number;
  readonly edgeCount: number;
  readonly sampler: Promised<Pick<Sampler, (typeof SAMPLER_METHODS)[number]>>;
  neighbours<Format extends keyof NeighbourFormats = 'padded'>(
    nodes?: ArrayLike<number>,
    options?: Reach & { format?: Format },
  ): Promise<NeighbourFormats[Format]>;
  /** Waits for the calls that were made, and leaves. An open connection keeps the process alive. */
  close(): Promise<void>;
}

/** Answers come in the order of the requests. */
class Session {
  maxRequestBytes = Infinity;
  private readonly waiting: { resolve(value: unknown): void; reject(error: Error): void }[] = [];
  private readonly stream: ClientDuplexStream<Buffer, Buffer>;
  private readonly ended: Promise<void>;
  private failure?: InputError;

  constructor(
    client: Client,
    private readonly address: string,
  ) {
    this.stream = client.makeBidiStreamRequest(SESSION.path, SESSION.requestSerialize, SESSION.responseDeserialize);
    this.stream.on('data', (bytes: Buffer) => {
      const [answer, caller] = [unpacked(bytes) as Answer, this.waiting.shift()];
      if ('subject' in answer) caller?.reject(new InputError(answer.subject, answer.reason));
      else caller?.resolve(answer.value);
    });
    this.ended = new Promise((resolve) => {
      const end = (): void => {
        const hasAnswered = this.maxRequestBytes < Infinity;
        const gone = new InputError(
          address,
          hasAnswered
            ? 'the graph server has stopped, or can no longer be reached'
            : 'is no graph server of this version',
        );
        this.failure ??= gone;
        for (const caller of this.waiting.splice(0)) caller.reject(gone);
        client.close();
        resolve();
      };
      this.stream.on('error', end).on('end', end);
    });
  }

  async ask(...request: Request): Promise<unknown> {
    if (this.failure) throw this.failure;
    const bytes = packed(request);
    if (bytes.length > this.maxRequestBytes)
      throw new InputError(
        this.address,
        `takes requests of up to ${this.maxRequestBytes} bytes, and this has ${bytes.length}; ask for fewer nodes`,
      );
    return new Promise((resolve, reject) => {
      this.waiting.push({ resolve, reject });
      this.stream.write(bytes);
    });
  }

  close(): Promise<void> {
    if (!this.failure) this.stream.end();
    this.failure ??= new InputError(this.address, 'this connection has been closed');
    return this.ended;
  }
}

/** Connects to a graph that `serveGraph` serves. */
export async function connectGraph(options: ConnectOptions = {}): Promise<RemoteGraph> {
  const {
    host = DEFAULT_HOST,
    port = DEFAULT_PORT,
    seed,
    waitSeconds = DEFAULT_WAIT_SECONDS,
  } = checkOptions('connectGraph', options, ['host', 'port', 'seed', 'waitSeconds']);
  if (seed !== undefined) checkSeed(seed);
  if (!(waitSeconds > 0)) throw new InputError('waitSeconds', `is ${waitSeconds}, not a number above 0`);
  const address = addressOf(host, checkCount('port', port, 1));
  const { Client, credentials } = loadGrpc();
  const client = new Client(address, credentials.createInsecure(), {
    ...KEEP_ALIVE,
    'grpc.max_receive_message_length': -1,
    'grpc.initial_reconnect_backoff_ms': RETRY_MS,
    'grpc.max_reconnect_backoff_ms': RETRY_MS,
    // A cluster's proxy is for the internet, and the name is looked up only for its address.
    'grpc.enable_http_proxy': 0,
    'grpc.service_config_disable_resolution': 1,
  });
  const silence = await new Promise((resolve) => client.waitForReady(Date.now() + 1000 * waitSeconds, resolve));
  if (silence) {
    client.close();
    throw new InputError(address, `no graph server answered within ${waitSeconds} s`);
  }
  const session = new Session(client, address);
  const { maxRequestBytes, ...counts } = (await session.ask('open', seed)) as Opening;
  session.maxRequestBytes = maxRequestBytes;
  const methods = (names: readonly string[], prefix = ''): object =>
    Object.fromEntries(names.map((name) => [name, (...args: unknown[]) => session.ask(prefix + name, ...args)]));
  const sampler = methods(SAMPLER_METHODS, 'sampler.');
  return {
    ...counts,
    ...methods([...GRAPH_METHODS, ...FUNCTIONS]),
    sampler,
    close: () => session.close(),
  } as RemoteGraph;
}
