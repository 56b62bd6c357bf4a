import type { FastifyInstance } from 'fastify';
import type { Parts } from '../parts.js';
import { accessRoutes } from './access.js';
import { keyRoutes } from './keys.js';
import { messageRoutes } from './messages.js';
import { reportRoutes } from './reports.js';

/** Each adds its routes with `route`. */
// prettier-ignore
export const ROUTES: readonly ((app: FastifyInstance, parts: Parts) => void)[] = [
  messageRoutes,
  keyRoutes,
  accessRoutes,
  reportRoutes,
];
