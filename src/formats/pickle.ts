// Reads Python's pickle format, protocols 0 to 5, as plain data. Nothing is imported and nothing is called: what
// Python would build by calling a class or a function comes out as an Instance that only records the call.
import { InputError } from '../errors';

/** Bounds the memory that a pickle can make us use. */
const MAX_OPCODES = 4_000_000;

/** Tuples, lists and sets are arrays; dicts are Maps. */
export type Pickled =
  null | boolean | number | bigint | string | Uint8Array | Pickled[] | Dict | Global | Instance | Reference;
export type Dict = Map<Pickled, Pickled>;

export class Global {
  /** As in "collections.OrderedDict". */
  constructor(readonly name: string) {}
}

/** Most instances get no items, and an empty Map for each would be much of a large pickle's memory. */
const NO_ITEMS: Dict = new Map();

export class Instance {
  state: Pickled = null;
  /** What was put into it as into a dict. */
  items = NO_ITEMS;

  constructor(
    /** The class or function that Python would have called. */
    readonly callable: string,
    readonly args: Pickled[],
  ) {}
}

/** A persistent id: something that is stored outside the pickle. */
export class Reference {
  constructor(readonly id: Pickled) {}
}

/** The bytes ended before the pickle did. */
export class TruncatedPickle extends InputError {}

class Machine {
  position: number;
  readonly references: Reference[] = [];
  private stack: Pickled[] = [];
  private readonly marks: Pickled[][] = [];
  private readonly memo = new Map<number, Pickled>();

  constructor(
    private readonly bytes: Buffer,
    start: number,
    private readonly label: string,
    private readonly oldStrings: BufferEncoding,
  ) {
    this.position = start;
  }

  private fail(problem: string): never {
    throw new InputError(this.label, `has a damaged pickle (${problem} before byte ${this.position})`);
  }

  private take(count: number): Buffer {
    if (count > this.bytes.length - this.position)
      throw new TruncatedPickle(this.label, 'is truncated inside its pickle');
    return this.bytes.subarray(this.position, (this.position += count));
  }

  private unsigned(width: 1 | 2 | 4 | 8): number {
    return width === 8 ? Number(this.take(8).readBigUInt64LE()) : this.take(width).readUIntLE(0, width);
  }

  private sized(width: 1 | 4 | 8): Buffer {
    return this.take(this.unsigned(width));
  }

  private line(): string {
    const end = this.bytes.indexOf('\n', this.position);
    return this.take((end < 0 ? Infinity : end) - this.position + 1)
      .toString('utf8')
      .slice(0, -1);
  }

  private top(): Pickled {
    return this.stack.length > 0 ? this.stack.at(-1)! : this.fail('an empty stack');
  }

  private pop(count: number): Pickled[] {
    return this.stack.length >= count ? this.stack.splice(-count) : this.fail('an empty stack');
  }

  private popToMark(): Pickled[] {
    const items = this.stack;
    this.stack = this.marks.pop() ?? this.fail('no mark');
    return items;
  }

  private recall(key: number): Pickled {
    return this.memo.has(key) ? this.memo.get(key)! : this.fail('an unknown reference');
  }

  private extend(items: Pickled[]): void {
    const list = this.top();
    if (Array.isArray(list)) for (const item of items) list.push(item);
  }

  private setItems(items: Pickled[], target = this.top()): Pickled {
    if (target instanceof Instance && target.items === NO_ITEMS) target.items = new Map();
    const dict = target instanceof Instance ? target.items : target;
    if (!(dict instanceof Map) || items.length % 2) this.fail('items for something that is no dict');
    for (let i = 0; i < items.length; i += 2) dict.set(items[i]!, items[i + 1]!);
    return target;
  }

  private refer(id: Pickled): Reference {
    this.references.push(new Reference(id));
    return this.references.at(-1)!;
  }

  private call([callable, args]: Pickled[]): Instance {
    return new Instance(callable instanceof Global ? callable.name : '', Array.isArray(args) ? args : []);
  }

  /** The value that an opcode pushes, or undefined if it pushes none. The names are those of Python's pickletools. */
  // prettier-ignore
  private execute(opcode: number): Pickled | undefined {
    switch (opcode) {
      case 0x80: if (this.unsigned(1) > 5) this.fail('an unknown protocol'); return undefined; // PROTO
      case 0x95: return void this.take(8); // FRAME
      case 0x28: this.marks.push(this.stack); this.stack = []; return undefined; // MARK
      case 0x30: return void (this.stack.length > 0 ? this.pop(1) : this.popToMark()); // POP
      case 0x31: return void this.popToMark(); // POP_MARK
      case 0x32: return this.top(); // DUP

      case 0x4e: return null; // NONE
      case 0x88: case 0x89: return opcode === 0x88; // NEWTRUE, NEWFALSE
      case 0x4a: return this.take(4).readInt32LE(); // BININT
      case 0x4b: return this.unsigned(1); // BININT1
      case 0x4d: return this.unsigned(2); // BININT2
      case 0x8a: return integer(this.sized(1)); // LONG1
      case 0x8b: return integer(this.sized(4)); // LONG4
      case 0x47: return this.take(8).readDoubleBE(); // BINFLOAT
      case 0x46: case 0x49: case 0x4c: return parseFloat(this.line()); // FLOAT, INT, LONG
      case 0x55: case 0x54: return this.sized(opcode === 0x55 ? 1 : 4).toString(this.oldStrings); // SHORT_BINSTRING, BINSTRING
      case 0x8c: case 0x58: return this.sized(opcode === 0x8c ? 1 : 4).toString('utf8'); // SHORT_BINUNICODE, BINUNICODE
      case 0x8d: return this.sized(8).toString('utf8'); // BINUNICODE8
      case 0x53: return this.line().slice(1, -1); // STRING
      case 0x56: return this.line().replace(/\\u([\da-f]{4})/g, (_, code: string) => String.fromCharCode(parseInt(code, 16))); // UNICODE
      case 0x43: return this.sized(1); // SHORT_BINBYTES
      case 0x42: return this.sized(4); // BINBYTES
      case 0x8e: case 0x96: return this.sized(8); // BINBYTES8, BYTEARRAY8

      case 0x29: case 0x5d: case 0x8f: return []; // EMPTY_TUPLE, EMPTY_LIST, EMPTY_SET
      case 0x74: case 0x6c: case 0x91: return this.popToMark(); // TUPLE, LIST, FROZENSET
      case 0x85: case 0x86: case 0x87: return this.pop(opcode - 0x84); // TUPLE1 to TUPLE3
      case 0x61: return void this.extend(this.pop(1)); // APPEND
      case 0x65: case 0x90: return void this.extend(this.popToMark()); // APPENDS, ADDITEMS
      case 0x7d: return new Map(); // EMPTY_DICT
      case 0x64: return this.setItems(this.popToMark(), new Map()); // DICT
      case 0x73: return void this.setItems(this.pop(2)); // SETITEM
      case 0x75: return void this.setItems(this.popToMark()); // SETITEMS

      case 0x70: return void this.memo.set(Number(this.line()), this.top()); // PUT
      case 0x71: return void this.memo.set(this.unsigned(1), this.top()); // BINPUT
      case 0x72: return void this.memo.set(this.unsigned(4), this.top()); // LONG_BINPUT
      case 0x94: return void this.memo.set(this.memo.size, this.top()); // MEMOIZE
      case 0x67: return this.recall(Number(this.line())); // GET
      case 0x68: return this.recall(this.unsigned(1)); // BINGET
      case 0x6a: return this.recall(this.unsigned(4)); // LONG_BINGET

      case 0x63: return new Global(`${this.line()}.${this.line()}`); // GLOBAL
      case 0x93: return new Global(this.pop(2).filter((part) => typeof part === 'string').join('.')); // STACK_GLOBAL
      case 0x52: case 0x81: return this.call(this.pop(2)); // REDUCE, NEWOBJ
      case 0x92: return this.call(this.pop(3)); // NEWOBJ_EX
      case 0x69: return this.call([new Global(`${this.line()}.${this.line()}`), this.popToMark()]); // INST
      case 0x6f: { const [kind = null, ...args] = this.popToMark(); return this.call([kind, args]); } // OBJ
      case 0x62: { const [target, state] = this.pop(2); if (target instanceof Instance) target.state = state!; return target; } // BUILD
      case 0x50: return this.refer(this.line()); // PERSID
      case 0x51: return this.refer(this.pop(1)[0]!); // BINPERSID
      default: return this.fail(`the unknown opcode 0x${opcode.toString(16)}`);
    }
  }

  run(maxOpcodes: number): Pickled {
    for (let count = 0; count < maxOpcodes; count++) {
      const opcode = this.unsigned(1);
      if (opcode === 0x2e) return this.top(); // STOP
      const value = this.execute(opcode);
      if (value !== undefined) this.stack.push(value);
    }
    throw new InputError(this.label, `has a pickle of more than ${maxOpcodes} opcodes`);
  }
}

/** Little-endian two's complement. Numbers too long to be sizes or keys stay bytes. */
function integer(bytes: Buffer): Pickled {
  if (bytes.length > 16) return bytes;
  const value = BigInt.asIntN(
    8 * bytes.length,
    bytes.reduceRight((high, byte) => (high << 8n) | BigInt(byte), 0n),
  );
  return Number.isSafeInteger(Number(value)) ? Number(value) : value;
}

/** Reads one pickle from `start`, and says where it ended. `oldStrings` is the encoding of Python 2's strings. */
export function unpickle(
  bytes: Buffer,
  start: number,
  label: string,
  oldStrings: BufferEncoding = 'utf8',
  maxOpcodes = MAX_OPCODES,
): { value: Pickled; references: Reference[]; end: number } {
  const machine = new Machine(bytes, start, label, oldStrings);
  return { value: machine.run(maxOpcodes), references: machine.references, end: machine.position };
}
