#!/usr/bin/env node
// The arguments of mg-run.
import { Option } from 'commander';
import type { Flags } from './run-program';
import { command, main, parseNumber } from './main';

main(
  command('mg-run')
    .usage('PROGRAM --graph FILE [options]')
    .description('Compile an mG program and run it on a graph.')
    .argument('<PROGRAM>', 'its text, or a .mg file')
    .option(
      '--graph <file>',
      'JSON of the form { "x": [[…], …], "edges": [[source, target], …] }, CSV, npz, or a folder',
    )
    .option('--features <name>', "which of the graph's named node features are the labels")
    .addOption(
      new Option('--edge-layout <layout>', 'whether the file has [source, target] pairs, or a row of each').choices([
        'pairs',
        'rows',
      ]),
    )
    .option('--functions <module>', 'JavaScript that exports tables of your own: psi, phi, sigma')
    .option('--json', 'print the result as JSON: a list of labels, each a list of rows')
    .addOption(
      new Option('--csv', 'print the table as CSV, with a column for each value').conflicts(['json', 'normalize']),
    )
    .option(
      '--tolerance <x>',
      'how far a float may still move in a fixpoint that has settled (default: 0)',
      parseNumber,
    )
    .option('--max-iterations <n>', 'fail a fixpoint after so many rounds (default: 10000)', parseNumber)
    .option('--type <type>', 'of the node labels, such as int32 or bfloat16 (default: by their values)')
    .option('--narrow', 'compute float64 as float32, and clip integers to int32')
    .option('--memoize', 'compute equal subexpressions once')
    .option('--weights <file>', 'a checkpoint for the weights of dense[n] and the like')
    .option('--seed <n>', 'of the weights, without --weights (default: 0)', parseNumber)
    .addOption(new Option('--backend <name>', 'where to compute').choices(['gpu', 'native', 'wasm', 'cpu']))
    .option('--verbose', 'also show the subexpressions, the backend and the iteration counts')
    .addOption(new Option('--normalize', 'print the normalised program instead').conflicts(['explain', 'draw']))
    .option('--explain <node>', 'print the nodes that can influence this one, given by name or number, instead')
    .option('--draw <file>', 'also write an HTML picture of the result or the explanation')
    .addOption(new Option('--layer <name>', 'draw the labels of this subexpression').conflicts('explain'))
    .option('--overwrite', 'replace the --draw file if it exists')
    .addHelpText(
      'after',
      `
Standard functions:
  ψ  true false const[k] not and or add sub mul div max min gt[k] lt[k] eq[k] scale[k] shift[k] pow[k]
     col[k] concat float relu tanh sigmoid softmax dense[n] linear[n] bias dropout[p] total
  φ  weighted plus
  σ  sum mean max min any all

Example, the nodes that can reach one whose label is over 4:
  mg-run 'fix X = false in (gt[4] || X ; |>any) ; or' --graph graph.json`,
    )
    .action(async (program: string, flags: Flags) => (await import('./run-program')).run(program, flags)),
);
