!> Lets long loops notice Ctrl-C.
module interrupts
   use, intrinsic :: iso_c_binding, only: c_int
   implicit none
   private
   public :: stop_requested

   interface
      function poll_host() bind(c, name="pyricc_poll_signals")
         import :: c_int
         implicit none
         integer(c_int) :: poll_host
      end function poll_host
   end interface

contains

   !> True from the moment a signal handler of the host raises until the call returns to it.
   logical function stop_requested()
      stop_requested = poll_host() /= 0
   end function stop_requested
end module interrupts
