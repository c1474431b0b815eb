{-# LANGUAGE CPP, ImplicitPrelude #-}
{-# OPTIONS_GHC -w #-}

-- Runs the job's `main` with stdout buffered by line, so that output is streamed and survives a kill.
module CordonByLine (main) where

import qualified CORDON_MAIN_MODULE as Job
import System.IO

main :: IO ()
main = hSetBuffering stdout LineBuffering >> Job.main >> return ()
