// Package must shortens the set-up of tests.
package must

// Get returns value, or panics with err. It is for calls that fail only if the test itself is broken.
func Get[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
