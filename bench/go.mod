module github.com/foreshard/foreshard/bench

go 1.26.8

require (
	github.com/foreshard/foreshard v0.0.0
	github.com/go-kratos/aegis v0.2.0
	github.com/maypok86/otter/v2 v2.4.0
)

require (
	github.com/cespare/xxhash/v2 v2.3.0 // indirect
	github.com/klauspost/cpuid/v2 v2.4.0 // indirect
	github.com/twmb/murmur3 v1.1.6 // indirect
	github.com/zeebo/xxh3 v1.1.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)

replace github.com/foreshard/foreshard => ../
