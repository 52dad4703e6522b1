// Package deploy has only tests, which check the files beside them as far as that can be done without a
// container engine. It is a module of its own, so that their dependencies are not the product's.
package deploy
