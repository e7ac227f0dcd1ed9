// The one error type for problems the user can fix. Anything else that is thrown is a bug in this package.

/** Bad input. `message` is a single line that names the file and the cause. */
export class InputError extends Error {
  override readonly name = 'InputError';

  constructor(
    /** The file, folder or option at fault. */
    readonly subject: string,
    readonly reason: string,
  ) {
    super(`${subject}: ${reason}`);
  }
}

const SYSTEM_REASONS: Record<string, string> = {
  ENOENT: 'no such file or folder',
  EACCES: 'permission denied',
  EPERM: 'permission denied',
  EISDIR: 'is a folder, not a file',
  ENOTDIR: 'part of the path is not a folder',
  ENOSPC: 'the disk is full',
  EROFS: 'the file system is read-only',
  ENAMETOOLONG: 'the name is too long',
  ELOOP: 'too many symbolic links',
};

export function messageOf(error: unknown): string {
  const message = (error as { message?: unknown } | null)?.message;
  return (typeof message === 'string' ? message : String(error)).split('\n', 1)[0] ?? '';
}

export function systemCode(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | null)?.code;
}

/** Restates an error from the system or a parser as bad input in `subject`. */
export function asInputError(subject: string, error: unknown): InputError {
  if (error instanceof InputError) return error;
  return new InputError(subject, SYSTEM_REASONS[systemCode(error) ?? ''] ?? messageOf(error));
}

/** Runs `action`, reporting whatever it throws as bad input in `subject`. */
export function blaming<T>(subject: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw asInputError(subject, error);
  }
}

export function checkCount(subject: string, value: number, least = 0): number {
  if (Number.isSafeInteger(value) && value >= least) return value;
  throw new InputError(subject, `is ${value}, not a whole number of at least ${least}`);
}
