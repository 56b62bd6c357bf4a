FROM node:22-bookworm-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts
COPY . .
RUN npm run build
# The image keeps the optional peers that the service can use, at the versions of the lock file.
RUN for name in @aws-sdk/client-kms @azure/identity @azure/keyvault-keys @google-cloud/kms pg; do \
      npm pkg set "dependencies.$name=*"; \
    done \
    && npm pkg delete devDependencies peerDependencies peerDependenciesMeta \
    && npm prune --ignore-scripts

FROM node:22-bookworm-slim
ENV NODE_ENV=production
COPY --from=build /app/package.json /app/package.json
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
RUN chmod +x /app/dist/cli/main.js \
    && ln -s /app/dist/cli/main.js /usr/local/bin/polykms \
    && install -d -m 700 -o node -g node /data
# The image's user "node", by number, which is how Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /data
EXPOSE 8080 9464
ENTRYPOINT ["polykms"]
# The API stays on loopback until the configuration gives it a host, with TLS or a proxy.
CMD ["serve", "--monitoring-host", "0.0.0.0", "--monitoring-port", "9464"]
