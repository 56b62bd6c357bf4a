/** The value of a series, written as Prometheus prints it but without `polykms_`. */
export async function metric({ registry }, series) {
  const prefix = `polykms_${series} `;
  const line = (await registry.metrics()).split('\n').find((each) => each.startsWith(prefix));
  return line && Number(line.slice(prefix.length));
}
