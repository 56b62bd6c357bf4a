import { backupSuite } from './backup-suite.js';
import { killSuite } from './kill-suite.js';
import { lifecycleSuite } from './lifecycle-suite.js';
import { freshSqlite } from './support.js';

lifecycleSuite(freshSqlite);
backupSuite(freshSqlite);
killSuite(freshSqlite, 3);
