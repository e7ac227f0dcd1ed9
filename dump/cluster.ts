// Tells whether other mg-dump processes record other ranks of the same job, perhaps into the same folder.
const RANK_VARIABLES = ['RANK', 'RANK_ID', 'OMPI_COMM_WORLD_RANK', 'SLURM_PROCID'];
const WORLD_VARIABLES = ['WORLD_SIZE', 'MS_WORKER_NUM', 'OMPI_COMM_WORLD_SIZE', 'SLURM_NTASKS'];

/** Either a launcher has started mg-dump, or the command is a launcher on one of several machines. */
export function isOneOfMany(command: readonly string[], env: NodeJS.ProcessEnv): boolean {
  const words = command.flatMap((word) => word.split('='));
  const flag = (name: string): string | undefined =>
    words.find((_, at) => words[at - 1]?.replaceAll('_', '-') === `--${name}`);
  const isLaunched = RANK_VARIABLES.some((name) => env[name]) && WORLD_VARIABLES.some((name) => Number(env[name]) > 1);
  return isLaunched || (flag('nnodes') ?? '1') !== '1' || Number(flag('worker-num')) > Number(flag('local-worker-num'));
}
