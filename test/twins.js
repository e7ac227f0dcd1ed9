// Builds the TF.js models that scripts/random_twins.py describes, and takes PyTorch's weights there and back.
const fs = require('node:fs');
const path = require('node:path');
const zlib = require('node:zlib');
const tf = require('@tensorflow/tfjs-core');
const tfl = require('@tensorflow/tfjs-layers');
require('@tensorflow/tfjs-backend-cpu');
const { convert } = require('mg-align/convert');

tf.enableProdMode();

const twinsIn = (folder) => JSON.parse(zlib.gunzipSync(fs.readFileSync(path.join(folder, 'twins.json.gz'))));
const layerOf = ([name, config]) =>
  tfl.layers[name]({ ...config, ...(config.layer && { layer: layerOf(config.layer) }) });
const through = (layers, x) => layers.reduce((value, layer) => layer.apply(value), x);

function nestedModel(kind, layers, shape) {
  if (kind === 'sequential')
    return tfl.sequential({ layers: [tfl.layers.inputLayer({ inputShape: shape }), ...layers] });
  const input = tfl.input({ shape });
  return tfl.model({ inputs: input, outputs: through(layers, input) });
}

function modelOf({ steps, x }) {
  const values = [tfl.input({ shape: tf.tensor(x).shape.slice(1) })];
  for (const { layers, inputs, nested } of steps) {
    const given = inputs.length === 1 ? values[inputs[0]] : inputs.map((index) => values[index]);
    const own = layers.map(layerOf);
    values.push(through(nested && own.length > 0 ? [nestedModel(nested, own, given.shape.slice(1))] : own, given));
  }
  return tfl.model({ inputs: values[0], outputs: values.at(-1) });
}

/** Writes a model.json as TF.js does, and returns its name. */
async function saveModel(model, file) {
  const save = async ({ modelTopology, weightSpecs, weightData }) => {
    const weightsManifest = [{ paths: [`${path.basename(file)}.bin`], weights: weightSpecs }];
    fs.writeFileSync(`${file}.bin`, Buffer.from(weightData));
    fs.writeFileSync(file, JSON.stringify({ modelTopology, weightsManifest }));
    return {};
  };
  await model.save(tf.io.withSaveHandler(save));
  return file;
}

function loadInto(model, file) {
  const [{ paths, weights }] = JSON.parse(fs.readFileSync(file)).weightsManifest;
  const { buffer } = new Uint8Array(fs.readFileSync(path.join(path.dirname(file), paths[0])));
  model.loadWeights(tf.io.decodeWeights(buffer, weights));
}

/** Converts model `index` of `folder` to TF.js, and that to `back-N.pth`. Returns the largest error of TF.js's output. */
async function thereAndBack(twin, index, folder, at) {
  const model = modelOf(twin);
  const [own, there] = [at(`own-${index}.pth`), at(`there-${index}.json`)];
  await convert(path.join(folder, 'twins.pth'), own, { key: `model${index}` });
  await convert(own, there, { like: await saveModel(model, at(`like-${index}.json`)) });
  loadInto(model, there);
  await convert(there, at(`back-${index}.pth`), { like: own });
  const found = model.predict(tf.tensor(twin.x)).dataSync();
  return Math.max(...twin.y.map((expected, place) => Math.abs(found[place] - expected)));
}

module.exports = { loadInto, saveModel, tf, tfl, thereAndBack, through, twinsIn };
