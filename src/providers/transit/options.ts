/** The transit engine of Vault or OpenBao. Give one of `token`, `tokenFile`, and `roleId` with `secretId`. */
export interface TransitOptions {
  /** The server's URL, such as `https://vault.example.com:8200`. */
  address: string;
  token?: string;
  /** A file that holds the token, such as an agent's sink. It is read again as it changes. */
  tokenFile?: string;
  roleId?: string;
  secretId?: string;
  /** Where AppRole is mounted, under `auth/`. Default: `approle`. */
  approleMount?: string;
  /** Where the engine is mounted. Default: `transit`. */
  mount?: string;
  namespace?: string;
  /** The store's name in copies and signatures. Default: the namespace and mount, joined by `/`. */
  storeId?: string;
  /** PEM certificates to trust in place of the system's. */
  ca?: string;
  /** A file that holds them. */
  caFile?: string;
  /** Allows `http://` beyond loopback, where tokens and data keys then travel in the clear. */
  allowInsecureHttp?: boolean;
}
