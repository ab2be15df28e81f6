import { importAppsettings } from '../config/yarp/import-appsettings.js';

export async function run(files: readonly string[]): Promise<void> {
  process.stdout.write(await importAppsettings(files, console.error));
}
