// gRPC, from the copy that the build bundles. Installed as a package, it would bring a compiler for .proto files that we
// do not use, whose install script makes npm warn. It is loaded only when a graph is served or connected to.
import { createRequire } from 'node:module';
import type * as Grpc from '@grpc/grpc-js';

export const loadGrpc = (): typeof Grpc => createRequire(__filename)('../../../vendor/grpc.js') as typeof Grpc;
