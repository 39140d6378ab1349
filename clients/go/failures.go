package exchanged

import (
	"fmt"
	"sync"
)

// Limits the memory of a program that never reads its failures.
const maxTallies = 100

// failures counts the failed publishes whose result nobody has read.
type failures struct {
	mu      sync.Mutex
	tallies []*tally // Oldest first. When there are too many, the last one counts the rest.
}

type tally struct {
	err   error
	count int
}

// add counts a failure, and returns a function to call if its result is read later.
func (f *failures) add(err error) (seen func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	t := f.tallyFor(err)
	t.count++
	var once sync.Once
	return func() { once.Do(func() { f.discount(t) }) }
}

func (f *failures) tallyFor(err error) *tally {
	for i, t := range f.tallies {
		if i == maxTallies-1 || t.err.Error() == err.Error() {
			return t
		}
	}
	f.tallies = append(f.tallies, &tally{err: err})
	return f.tallies[len(f.tallies)-1]
}

func (f *failures) discount(seen *tally) {
	f.mu.Lock()
	defer f.mu.Unlock()
	seen.count--
	kept := f.tallies[:0]
	for _, t := range f.tallies {
		if t.count > 0 {
			kept = append(kept, t)
		}
	}
	f.tallies = kept
}

// take returns the first failure, if any. All count as seen after that.
func (f *failures) take() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.tallies) == 0 {
		return nil
	}
	first, count := f.tallies[0].err, 0
	for _, t := range f.tallies {
		count += t.count
	}
	f.tallies = nil
	return fmt.Errorf("%d of the publishes failed; the first: %w", count, first)
}
