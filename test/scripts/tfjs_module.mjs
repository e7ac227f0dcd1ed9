// tfjs_styles.js reached from an ES module, which imports TF.js first.
import '@tensorflow/tfjs-layers';
import './tfjs_styles.js';
