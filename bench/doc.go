// Package bench measures Foreshard's libraries beside their peers. It is a module of its own, so that
// the peers stay out of Foreshard's go.mod.
package bench
