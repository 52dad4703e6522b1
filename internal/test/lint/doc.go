// Package lint has only tests. They check the rules of the repository: the layout of internal/, which
// directories may import which, that cores are deterministic, the style of headers, and the manual's links.
package lint
