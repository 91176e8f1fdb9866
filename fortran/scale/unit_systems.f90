!> A change of units.
module unit_systems
   implicit none
   private
   public :: no_scaling

   !> With L = 2^row, D = 2^column, U = 2^input and t = 2^time, the scaled problem is
   !>   t L^-1 A D,  sqrt(t) L^-1 B U,  t D Q D,  U R U,  sqrt(t) D S U,  L^-1 E D,  t L^-1 G L^-1,
   !> its solution L X L, its gain sqrt(t) U^-1 K D, and its poles t times the given ones.
   type, public :: units
      integer, allocatable :: row(:), column(:), input(:)
      !> Even, and zero in discrete time.
      integer :: time = 0
   end type units

contains

   pure subroutine no_scaling(n, m, u)
      integer, intent(in) :: n, m
      type(units), intent(out) :: u

      allocate (u%row(n), u%column(n), u%input(m), source=0)
   end subroutine no_scaling
end module unit_systems
