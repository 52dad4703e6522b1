// Package lint is a test and nothing else. It holds the direction of imports.
package lint
