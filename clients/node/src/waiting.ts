/** Retry back-off, and a signal to wait on. */

/** Pauses in milliseconds that double up to a second, jittered to spread out clients. */
export function* backoff(): Generator<number, never> {
  for (let pause = 50; ; pause = Math.min(2 * pause, 1_000)) {
    yield pause * (0.5 + Math.random() / 2);
  }
}

/** Lets any number of callers wait for the next change. */
export class Change {
  #next: Promise<void> | undefined;
  #resolve: (() => void) | undefined;

  wait(): Promise<void> {
    return (this.#next ??= new Promise((resolve) => (this.#resolve = resolve)));
  }

  announce(): void {
    this.#resolve?.();
    this.#next = this.#resolve = undefined;
  }
}
