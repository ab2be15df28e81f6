import { asPlainText } from '../telemetry/plain-text.js';

const LONGEST_TEXT = 500;
const JWT = /eyJ[\w-]{8,}[\w.-]*/g;

/** Text from outside: short, with no JWT in it, and with nothing that could reorder or hide what stands beside it. */
export const showable = (text: string): string => asPlainText(text.slice(0, LONGEST_TEXT).replace(JWT, '…'));
