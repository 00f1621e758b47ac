//go:build !cgo

package main

var sqlSuites []suite
