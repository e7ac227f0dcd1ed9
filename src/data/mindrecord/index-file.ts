// The SQLite file beside each shard, which says where every row lies and what its index fields hold.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { Database, type SQLiteValue, type Statement } from 'node-sqlite3-wasm';
import { blaming } from '../../errors';
import { readBytes, sizeOf } from '../../formats/checkpoint';
import type { Header } from './header';

const PLACES = [
  'ROW_ID',
  'PAGE_ID_RAW',
  'PAGE_OFFSET_RAW',
  'PAGE_OFFSET_RAW_END',
  'ROW_GROUP_ID',
  'PAGE_ID_BLOB',
  'PAGE_OFFSET_BLOB',
  'PAGE_OFFSET_BLOB_END',
];

export const columnOf = (field: string): string => `"${field.replaceAll('"', '""')}_0"`;

/** What is wrong with a shard's index, if that shows without opening it. */
export function faultOfIndex(shard: string): string | undefined {
  const file = `${shard}.db`;
  if (!fs.existsSync(file)) return 'is missing';
  const head = readBytes(file, 0, 100);
  if (head.length < 100 || !head.toString('latin1').startsWith('SQLite format 3')) return 'is no SQLite file';
  return sizeOf(file) < head.readUInt16BE(16) * head.readUInt32BE(28)
    ? `is cut short at byte ${sizeOf(file)}`
    : undefined;
}

/** The library makes a lock beside what it opens, so it gets a link, and the user's folder may be read-only. */
export function query(shard: string, sql: string, values: SQLiteValue[] = []): SQLiteValue[][] {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'mg-index-'));
  try {
    return blaming(`${shard}.db`, () => {
      (process.platform === 'win32' ? fs.copyFileSync : fs.symlinkSync)(
        path.resolve(`${shard}.db`),
        path.join(folder, 'index'),
      );
      const database = new Database(path.join(folder, 'index'), { readOnly: true });
      try {
        // A view in its place would be the file's own code.
        if (!database.get("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = 'INDEXES'"))
          throw new Error('has no table INDEXES');
        return database.all(sql, values).map((row) => Object.values(row) as SQLiteValue[]);
      } finally {
        database.close();
      }
    });
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

export class IndexWriter {
  private readonly database: Database;
  private readonly insert: Statement;

  /** Adds to `file` if it exists. */
  constructor(file: string, { index_fields, schema, shard_addresses, shard_id }: Header) {
    const isNew = !fs.existsSync(file);
    const typeOf = (name: string): string =>
      ({ s: 'TEXT', i: 'INTEGER', f: 'REAL' })[schema[0].schema[name]!.type[0]!]!;
    const own = index_fields
      .map(({ index_field: name }, at) => `,INC_${at} INT, ${columnOf(name)} ${typeOf(name)}`)
      .join('');
    const keys = index_fields.map((_, at) => `,INC_${at}`).join('');
    this.database = new Database(file);
    this.database.exec('PRAGMA journal_mode = OFF; BEGIN');
    if (isNew) {
      this.database.exec(
        `CREATE TABLE INDEXES(${PLACES.map((name) => `${name} INT NOT NULL`).join(', ')}${own}, PRIMARY KEY(ROW_ID${keys})); CREATE TABLE SHARD_NAME(NAME TEXT NOT NULL)`,
      );
      this.database.run('INSERT INTO SHARD_NAME VALUES (?)', [shard_addresses[shard_id]!]);
    }
    this.insert = this.database.prepare(
      `INSERT INTO INDEXES VALUES (${PLACES.map(() => '?').join()}${',0,?'.repeat(index_fields.length)})`,
    );
  }

  /** In the order of PLACES, and then of the index fields. */
  add(values: SQLiteValue[]): void {
    this.insert.run(values);
  }

  close(keep: boolean): void {
    if (!this.database.isOpen) return;
    try {
      if (keep) this.database.exec('COMMIT');
    } finally {
      try {
        this.insert.finalize();
      } catch {
        // It only repeats the error of the insert that failed.
      }
      this.database.close();
    }
  }
}
