export { isWriter } from '../writers/writer-record.js';
