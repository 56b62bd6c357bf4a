import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, readFile, readlink, rm, symlink } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run, succeeds } from './processes.js';

export const projectFolder = fileURLToPath(new URL('../../..', import.meta.url));
const servicesFolder = () => resolve(process.env.POLYKMS_TEST_SERVICES || join(projectFolder, '.services'));

/**
 * Gives the folder that `build(folder)` has filled, now or in an earlier run with the same `recipe`.
 * Each attempt builds in a folder of its own and makes a link to it last, so an interrupted install is
 * never used and concurrent ones do not meet. A link, because a Python environment cannot be moved.
 */
export async function installOnce(name, recipe, build) {
  const hash = createHash('sha256').update(recipe).digest('hex').slice(0, 12);
  const link = join(servicesFolder(), `${name}-${hash}`);
  if (existsSync(link)) return link;

  await mkdir(servicesFolder(), { recursive: true });
  await removeAbandoned(link);
  const folder = await mkdtemp(`${link}.${process.pid}.`);
  try {
    await build(folder);
    await symlink(basename(folder), link);
  } catch (error) {
    await rm(folder, { recursive: true, force: true });
    if (!existsSync(link)) throw error;
  }
  return link;
}

async function removeAbandoned(link) {
  const target = () => readlink(link).catch(() => undefined);
  if ((await target()) && !existsSync(link)) await rm(link, { force: true });
  for (const entry of await readdir(servicesFolder())) {
    if (!entry.startsWith(`${basename(link)}.`) || isRunning(Number(entry.split('.').at(-2)))) continue;
    // A killed run's installer may still be writing there; a later run will get the rest.
    if (entry !== (await target()))
      await rm(join(servicesFolder(), entry), { recursive: true }).catch(() => {});
  }
}

function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return error.code === 'EPERM';
  }
}

/** A virtual environment with exactly the packages in a requirements file. Gives its `bin` folder. */
export async function pythonEnvironment(name, requirementsFile, version = '3.13') {
  const recipe = `${version}\n${await readFile(requirementsFile, 'utf8')}`;
  const environment = await installOnce(name, recipe, async (folder) => {
    await run(await findPython(version), ['-m', 'venv', folder]);
    await run(join(folder, 'bin/python'), ['-m', 'pip', 'install', '--no-deps', '-r', requirementsFile]);
  });
  return join(environment, 'bin');
}

async function findPython(version) {
  const root = await run('pyenv', ['root']).catch(() => undefined);
  const releases = root ? await readdir(join(root, 'versions')).catch(() => []) : [];
  const program = `python${version}`;
  // Each is tried, because pyenv's shim is on the path even when it refuses to run.
  for (const path of [
    program,
    ...releases.map((release) => join(root, 'versions', release, 'bin', program)),
  ]) {
    if (await succeeds(path, ['--version'])) return path;
  }
  throw new Error(`the integration tests need Python ${version}, on the path or installed with pyenv`);
}
