// One process holds a graph, and answers the queries of many.
import type { ServerDuplexStream } from '@grpc/grpc-js';
import { asInputError, checkCount, InputError, messageOf } from '../../errors';
import { checkOptions } from '../../suggest';
import type { Graph } from '../graph';
import { Sampler } from '../sampler';
import { loadGrpc } from './grpc';
import {
  addressOf,
  DEFAULT_HOST,
  DEFAULT_MAX_REQUEST_BYTES,
  DEFAULT_PORT,
  KEEP_ALIVE,
  packed,
  SESSION,
  unpacked,
  type Answer,
  type Opening,
} from './protocol';
import { queriesOn } from './queries';

const LAST_PORT = 65535;
/** The request that opens a session must fit. */
const LEAST_REQUEST_BYTES = 64;

export interface ServeOptions {
  /** Default: 127.0.0.1, so that only this machine can connect. The server checks no password and encrypts nothing. */
  host?: string;
  /** Default: 50051. With 0, the system picks a free one. */
  port?: number;
  /** Close once so many clients have connected, and all have left. Default: never. */
  clients?: number;
  /** Default: 16 MiB. */
  maxRequestBytes?: number;
}

export interface GraphServer {
  readonly host: string;
  readonly port: number;
  /** Resolves when the server has closed. */
  readonly closed: Promise<void>;
  /** Ends every client's session. */
  close(): void;
}

/** Each client has a sampler of its own, so what it draws does not depend on the others. */
function newSession(graph: Graph, opening: Opening): (request: Buffer) => Answer {
  let queries: ReturnType<typeof queriesOn> | undefined;
  return (bytes) => {
    try {
      const request = unpacked(bytes);
      if (!Array.isArray(request)) throw new InputError('request', 'is no list');
      // MessagePack has no undefined, which is what stands for a default.
      const [name, ...args] = request.map((one: unknown) => one ?? undefined);
      if (name === 'open') {
        queries = queriesOn(graph, new Sampler(graph, { seed: args[0] as number | undefined }));
        return { value: opening };
      }
      const query = queries?.get(name as string);
      if (!query) throw new InputError('request', 'names no query of an open session');
      return { value: query(...args) };
    } catch (error) {
      const { subject, reason } = asInputError('request', error);
      return { subject, reason };
    }
  };
}

/** A client that does not read its answers is not read from either. */
function answerAll(stream: ServerDuplexStream<Buffer, Buffer>, answer: (request: Buffer) => Answer): void {
  stream.on('data', (request: Buffer) => stream.write(packed(answer(request))) || stream.pause());
  stream.on('drain', () => stream.resume());
  stream.on('end', () => stream.end());
}

/** Serves a graph to `connectGraph`. It keeps the process alive until it is closed. */
export async function serveGraph(graph: Graph, options: ServeOptions = {}): Promise<GraphServer> {
  const {
    host = DEFAULT_HOST,
    port = DEFAULT_PORT,
    clients,
    maxRequestBytes = DEFAULT_MAX_REQUEST_BYTES,
  } = checkOptions('serveGraph', options, ['host', 'port', 'clients', 'maxRequestBytes']);
  if (checkCount('port', port) > LAST_PORT) throw new InputError('port', `is ${port}, but the last is ${LAST_PORT}`);
  if (!host) throw new InputError('host', 'is empty');
  const expected = clients === undefined ? Infinity : checkCount('clients', clients, 1);
  const { Server, ServerCredentials } = loadGrpc();
  const server = new Server({
    ...KEEP_ALIVE,
    'grpc.max_receive_message_length': checkCount('maxRequestBytes', maxRequestBytes, LEAST_REQUEST_BYTES),
  });
  let whenClosed: () => void;
  const closed = new Promise<void>((resolve) => (whenClosed = resolve));
  const close = (): void => {
    server.forceShutdown();
    whenClosed();
  };
  const opening = { nodeCount: graph.nodeCount, edgeCount: graph.edgeCount, maxRequestBytes };
  let [arrived, present] = [0, 0];
  const session = (stream: ServerDuplexStream<Buffer, Buffer>): void => {
    [arrived, present] = [arrived + 1, present + 1];
    answerAll(stream, newSession(graph, opening));
    // gRPC says "cancelled" however a stream ends.
    stream.once('cancelled', () => --present === 0 && arrived >= expected && close());
  };
  server.addService({ session: SESSION }, { session });
  const address = addressOf(host, port);
  const bound = await new Promise<number>((resolve, reject) =>
    server.bindAsync(address, ServerCredentials.createInsecure(), (error, chosen) => {
      if (!error) return resolve(chosen);
      close();
      reject(
        new InputError(
          address,
          error.message.includes('EADDRINUSE') ? 'is in use' : `cannot be listened on: ${messageOf(error)}`,
        ),
      );
    }),
  );
  return { host, port: bound, closed, close };
}
