/** The module and all that it imports, as the text of one script. rolldown.config.js makes it. */
declare module '*?bundled' {
  const text: string;
  export default text;
}
