// TF.js's core and layers under one name, as the umbrella package has them, on the backend that mG uses.
import '../runtime/backend';

export * from '@tensorflow/tfjs-core';
export * from '@tensorflow/tfjs-layers';
